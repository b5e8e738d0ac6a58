"""Published rates of motors, each with its source."""

_PAPER = "Neri, Kern and Parmeggiani 2013"
_CHEN = "Chen, Widmer et al. 2019, doi:10.7554/eLife.48627"
_HIBBEL = "Hibbel et al. 2015, doi:10.7554/eLife.10542"
_IMANISHI = "Imanishi et al. 2006, doi:10.1083/jcb.200605179"
_TAN = "Tan et al. 2023, doi:10.7554/eLife.86776, figure 5, supplement 1: KIF5B 1–565 in vitro"
_GICKING = "Gicking et al. 2022, doi:10.7554/eLife.82228"
_STEP, _LANDING = 0.008, 26.87e-3 * 0.008 / 13
_LIKE_KIF5B = {
    "step": (_STEP, "Assumed: one tubulin dimer, so that it can share a lattice with kif5b"),
    "attachment": (_LANDING, "Assumed: that of kif5b, so read a concentration as a rate of landing"),
    "size": (2.0, "Assumed: each of its two heads holds one tubulin dimer"),
}
PRESETS: dict[str, dict[str, tuple[float, str]]] = {
    "kip3": {
        "speed": (0.0084 * 4.7e-3 / 7.5e-4, f"{_PAPER}: from the step, ω_D and ω_D/p = 7.5e-4"),
        "step": (0.0084, f"{_PAPER}: the tubulin dimer"),
        "attachment": (3.3e-3, f"{_PAPER}, quoting Varga et al."),
        "detachment": (4.7e-3, f"{_PAPER}, quoting Varga et al."),
    },
    "kip2": {
        "speed": (6.3 / 60, f"{_CHEN}: 6.3 µm/min in vivo"),
        "step": (0.008, f"{_CHEN}: their lattice spacing"),
        "attachment": (4e-5, f"{_CHEN}, quoting Roberts 2014: in vitro with Bik1 and Bim1"),
        "detachment": (0.0073, f"{_CHEN}, quoting Roberts 2014: in vitro with Bik1 and Bim1"),
        "end": (0.0227, f"{_CHEN}, quoting {_HIBBEL}: in vitro"),
    },
    "kif5b": {
        "speed": (0.858, f"{_TAN}, 858 nm/s"),
        "step": (0.008, "Asbury, Fehr and Block 2003, doi:10.1126/science.1092985: one step for each dimer"),
        "attachment": (
            _LANDING,
            f"{_TAN}, 26.87 landings per µm, s and µM. Assumed to be spread evenly over 13 protofilaments",
        ),
        "detachment": (1 / 2.49, f"{_TAN}, a dwell time of 2.49 s"),
        "end": (0.858 / 0.008, "Assumed: it walks off the plus end as it takes any other step"),
        "size": _LIKE_KIF5B["size"],
    },
    "kinesin-1": {
        "speed": (0.7, f"{_IMANISHI}: K530 in vitro"),
        "step": (0.0084, f"{_PAPER}: the tubulin dimer"),
        "detachment": (0.7 / 1.2, f"{_IMANISHI}: the speed over the run length of 1.2 µm"),
        "backstep": (0.06, f"{_PAPER}: the middle of their range, 0.02 to 0.1"),
    },
    "kinesin-3": {
        "speed": (0.91, f"{_GICKING}, table 1: KIF1A in vitro"),
        "detachment": (0.16, f"{_GICKING}, table 1: KIF1A in vitro"),
        "end": (0.91 / _STEP, "Assumed: it walks off the plus end as it takes any other step"),
        **_LIKE_KIF5B,
    },
    "ddb": {
        "direction": (-1, "Dynein walks toward the minus end"),
        "speed": (
            0.36,
            f"{_GICKING}, table 1: dynein–dynactin–BicD2 in vitro. Assumed to hold between pauses",
        ),
        "detachment": (0.1, f"{_GICKING}, table 1: in vitro"),
        "pause": (0.24 / 0.76 / 2.8, f"{_GICKING}, figure 4, supplement 2: paused 24% of the time in vitro"),
        "resume": (
            1 / 2.8 - 0.1,
            f"{_GICKING}, figure 4: a pause lasts 2.8 s in vitro. Detaching ends it too",
        ),
        "end": (0.36 / _STEP, "Assumed: it walks off the minus end as it takes any other step"),
        **_LIKE_KIF5B,
    },
}
