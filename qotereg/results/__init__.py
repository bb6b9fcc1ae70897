"""The objects that users hold. They delegate the work to the layers below."""
