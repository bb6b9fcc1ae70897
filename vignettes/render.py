"""Run the vignettes, and write each as Markdown with its output and figures."""

import argparse
import base64
import os
import sys
import tempfile
from pathlib import Path

import jupytext
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent


def render(source, folder):
    notebook = jupytext.read(source)
    client = NotebookClient(
        notebook, timeout=3600, resources={"metadata": {"path": HERE}}
    )
    client.km = client.create_kernel_manager()
    if os.name == "posix":
        client.km.transport, client.km.ip = "ipc", f"{tempfile.mkdtemp()}/kernel"
    client.execute()
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for stale in folder.glob(f"figures/{source.stem}_*.png"):
        stale.unlink()
    parts = [f"<!-- Made from {source.name} by `make vignettes`. Edit that file. -->"]
    figures = 0
    for cell in notebook.cells:
        if cell.cell_type != "code":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        text = ""
        for output in cell.outputs:
            if "Warning:" in output.get("text", "") and output.name == "stderr":
                sys.exit(f"{source.name} gave a warning:\n{output.text}")
            if "image/png" not in output.get("data", {}):
                text += output.get("text") or output.data["text/plain"] + "\n"
        if text:
            parts.append(f"```text\n{text.rstrip()}\n```")
        for output in cell.outputs:
            if image := output.get("data", {}).get("image/png"):
                figures += 1
                name = f"figures/{source.stem}_{figures}.png"
                (folder / name).write_bytes(base64.b64decode(image))
                parts.append(f"![Figure {figures}]({name})")
    (folder / f"{source.stem}.md").write_text("\n\n".join(parts) + "\n", "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "prefixes", nargs="*", default=["0"], help="such as 02; default: all"
    )
    parser.add_argument(
        "--into", type=Path, default=HERE, help="the folder to write to"
    )
    parser.add_argument("--quick", action="store_true", help="use fewer replications")
    parser.add_argument(
        "--offline", action="store_true", help="skip what needs a download"
    )
    options = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    os.environ.pop("MPLBACKEND", None)  # Only the kernel's own backend shows figures.
    os.environ["PATH"] = (
        f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    if options.quick:
        os.environ["REPLICATIONS"] = "5"
    if data := os.environ.get("QOTEREG_DATA"):
        os.environ["QOTEREG_DATA"] = str(Path(data).resolve())
    for source in sorted(
        p for prefix in options.prefixes for p in HERE.glob(f"{prefix}*.py")
    ):
        if (
            options.offline
            and not data
            and "datasets.load_" in source.read_text("utf-8")
        ):
            print(f"Skipped {source.name}: it needs the real data; set QOTEREG_DATA.")
        else:
            render(source, options.into)
            print(f"Rendered {source.name}", flush=True)


if __name__ == "__main__":
    main()
