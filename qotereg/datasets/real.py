"""Real data sets, the paper's among them. They are fetched, not redistributed."""

import pandas as pd

from qotereg.datasets.files import DataFile

# Each file's name, address, and the SHA-256 hash of the copy that the loaders were written
# for.
RHC = DataFile(
    "rhc.csv",
    "https://hbiostat.org/data/repo/rhc.csv",
    "9ef4ab578be4b40ad5d97d3a7e08ffdc1f9f76aeeefee51b4996e4221556f8e8",
)
JTPA_POLICY = DataFile(
    "jtpa_kt.tab",
    "https://raw.githubusercontent.com/friedrichgeiecke/dynamic_treatment/"
    "a39dd754f467613b05d51805d77d99135433ffef/data/input/jtpa_kt.tab",
    "f0ccdbbd5516a830e6d53c1a66557151af1499e4d3c6f75f532b49c0df381e45",
)
JTPA_INSTRUMENT = DataFile(
    "jtpa.tab",
    "https://raw.githubusercontent.com/undara/Welfare-Application-JTPA/"
    "0f59a9388dd66b0f82e3ce9cd83a0dfb35ed0640/jtpa.tab",
    "ddf2050fb481b37e05251d83b6908ff14fa1a6f34697d170538990087bfb2345",
)
ACTG175 = DataFile(
    "ACTG175.txt",
    "https://raw.githubusercontent.com/cran/speff2trial/"
    "9fa954e262daa0dd8d078d8a843537467f7603df/data/ACTG175.txt",
    "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779",
)
ASTHMA = DataFile(
    "asthma_5.csv",
    "https://raw.githubusercontent.com/mjg211/xover/"
    "9e8bb48dcc735d78aa9a8d14f236a8ba13609866/data-raw/asthma_5.csv",
    "8eac92fde7cd8c065ec7046f52a90704f8f0d743587c7780529e13baad419dd3",
)
# The names given to the columns of jtpa.tab, in order.
_JTPA_COLUMNS = (
    "recid earnings assigned trained male hsorged black hispanic married wkless13 afdc "
    "age2225 age2629 age3035 age3644 age4554 class_tr ojt_jsa f2sms"
)


# Two more, adld3p and urin1, are missing for over half of the patients.
_RHC_CONFOUNDERS = (
    "race edu income ninsclas cat1 cat2 ca das2d3pc scoma1 wtkilo1 temp1 meanbp1 resp1 "
    "hrt1 pafi1 paco21 ph1 wblc1 hema1 sod1 pot1 crea1 bili1 alb1 resp card neuro gastr "
    "renal meta hema seps trauma ortho cardiohx chfhx dementhx psychhx chrpulhx renalhx "
    "liverhx gibledhx malighx immunhx transhx amihx"
)


def load_rhc(confounders: bool = False, follow_up: bool = False) -> pd.DataFrame:
    """Load the right heart catheterization data: 5,735 critically ill patients.

    The treatment was **not** randomized. The file is downloaded once and cached, or
    read from the folder that the environment variable ``QOTEREG_DATA`` names.

    Parameters
    ----------
    confounders : bool, default False
        True adds, after the nine columns below, the study's 46 other measures at
        admission, under their own names: background, diagnoses, vital signs, laboratory
        results and medical history. They suit ``controls=``.
    follow_up : bool, default False
        True adds ``days``, from admission to death or to the last contact, and ``died``,
        1 if that was a death. They suit "Surv(days, died)" with ``horizon=180``. Most
        survivors were followed for little longer.

    Returns
    -------
    DataFrame
        ``y``: days survived, capped at 30. ``rhc``: 1 if catheterized on the first
        day. ``age``. ``sex``. ``cat1_coma`` and ``cat2_coma``: 1 if the primary or
        the secondary disease is coma. ``dnr1``: 1 for a do-not-resuscitate order on
        day 1. ``surv2md1``: the estimated probability of surviving two months.
        ``aps1``: the APACHE III score.

    References
    ----------
    Connors et al. (1996), JAMA 276, 889-897. Please cite it, and credit
    hbiostat.org/data and the Vanderbilt University Department of Biostatistics.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.datasets.load_rhc().shape
    (5735, 9)
    """
    raw = pd.read_csv(RHC.path())
    patients = pd.DataFrame(
        {
            "y": raw["t3d30"].astype(float),
            "rhc": (raw["swang1"] == "RHC").astype(int),
            "age": raw["age"],
            "sex": raw["sex"],
            "cat1_coma": (raw["cat1"] == "Coma").astype(int),
            # A missing cat2 means that there is no secondary disease.
            "cat2_coma": (raw["cat2"] == "Coma").astype(int),
            "dnr1": (raw["dnr1"] == "Yes").astype(int),
            "surv2md1": raw["surv2md1"],
            "aps1": raw["aps1"],
        }
    )
    if confounders:
        measures = raw[_RHC_CONFOUNDERS.split()].fillna({"cat2": "No other"})
        patients = patients.join(measures)
    if follow_up:
        last_seen = raw["dthdte"].fillna(raw["lstctdte"])
        patients["days"] = last_seen - raw["sadmdte"]
        patients["died"] = raw["dthdte"].notna().astype(int)
    return patients


def load_actg175() -> pd.DataFrame:
    """Load ACTG 175, a randomized trial of four treatments in 2,139 adults with HIV.

    The file is that of R's package speff2trial, and is found as in `load_rhc`.

    Returns
    -------
    DataFrame
        ``arms``: 0 for zidovudine, 1 for it with didanosine, 2 for it with zalcitabine, and
        3 for didanosine alone. ``treat`` is 1 for any arm but 0. ``days``: the time to a
        halving of the CD4 count, AIDS or death, or to the end of follow-up. ``cens``: 1 if
        that **event was seen**, despite its name. Covariates include ``age``, ``wtkg``,
        ``karnof``, ``symptom``, ``preanti`` (days of earlier therapy), and the counts
        ``cd40`` and ``cd80``. ``cd420``, ``cd820``, ``cd496``, ``offtrt`` and ``r`` follow
        randomization, so they are never covariates. ``cd496``, the CD4 count at 96 weeks, is
        missing for 37%.

    References
    ----------
    Hammer et al. (1996), New England Journal of Medicine 335, 1081.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.datasets.load_actg175()["arms"].value_counts(sort=False).sum().item()
    2139
    """
    return pd.read_csv(ACTG175.path(), sep=r"\s+")


def load_asthma() -> pd.DataFrame:
    """Load a crossover trial in which 158 patients with asthma each took up to five treatments.

    The file is that of R's package xover, and is found as in `load_rhc`.

    Returns
    -------
    DataFrame
        A row for each ``subject`` and ``period``. ``treatment``: "P" for placebo, or one of
        "I6", "I12", "I24", "M6", "M12" and "M24". ``log_auc``: the outcome, a measure of lung
        function, of which more is better. ``baseline``: the period's baseline measurement.
        ``sequence``: the patient's order of treatments, one of 21.

    References
    ----------
    Senn (2002), Cross-over Trials in Clinical Research.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.datasets.load_asthma().shape
    (771, 6)
    """
    columns = ["subject", "period", "sequence", "treatment", "baseline", "log_auc"]
    visits = pd.read_csv(ASTHMA.path()).rename(columns={"log AUC": "log_auc"})
    return visits[columns].sort_values(["subject", "period"], ignore_index=True)


def load_jtpa(instrument: bool = False) -> pd.DataFrame:
    """Load the National JTPA Study of job training.

    The files are found as in `load_rhc`.

    Parameters
    ----------
    instrument : bool, default False
        False gives the paper's 9,223 adults, the sample of Kitagawa and Tetenov
        (2018). True gives the 11,204 of Abadie, Angrist and Imbens (2002), in which
        assignment is an instrument for training.

    Returns
    -------
    DataFrame
        Both samples have ``recid``; ``earnings``, in dollars over 30 months;
        ``assigned``, 1 if randomly offered training; ``trained``, 1 if trained, which
        was a choice; ``male``; and ``hsorged``, 1 for a diploma or GED, with
        fractions where it seems to have been imputed. The paper's sample adds ``edu``
        (years) and ``prevearn`` (dollars). The other adds indicators of race,
        marriage, recent work, welfare receipt, age group and recommended service.

    References
    ----------
    Bloom et al. (1997), Journal of Human Resources, 549-576.

    Examples
    --------
    >>> import qotereg
    >>> len(qotereg.datasets.load_jtpa()), len(qotereg.datasets.load_jtpa(True))
    (9223, 11204)
    """
    everyone = pd.read_csv(
        JTPA_INSTRUMENT.path(), sep="\t", header=0, names=_JTPA_COLUMNS.split()
    )
    if instrument:
        return everyone
    sample = pd.read_csv(JTPA_POLICY.path(), sep="\t").rename(columns={"D": "assigned"})
    details = everyone[["recid", "trained", "male", "hsorged"]]
    return sample.merge(details, on="recid", how="left", validate="one_to_one")
