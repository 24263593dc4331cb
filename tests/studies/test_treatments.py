"""Each treatment mends the coverage that its study shows to be lost."""

import pytest

import mcllh_root as mc

RECOMMENDED = "barlow_beeston_weighted"


@pytest.mark.parametrize(
    ("name", "size", "toys", "before", "after"),
    [
        ("look-alike", 20_000, 150, "plain", "widened"),
        ("noisy-variations", 10**7, 30, "as simulated", "denoised"),
        ("thin-signal", 12, 60, f"{RECOMMENDED}, no reach", RECOMMENDED),
    ],
)
def test_the_treatment_mends_the_coverage(name, size, toys, before, after):
    study = mc.studies.run(name, toys=toys, sizes=[size], seed=1)
    coverage = {row["method"]: row["coverage_95"] for row in study.rows}
    assert coverage[before] < 0.85 < coverage[after]
    assert not any(row["failed"] for row in study.rows)
    assert len(study.plot().axes) >= 4


@pytest.mark.parametrize("changes", [{"scatter": 1}, {"shift": 0.5}, {"systematics": 0}, {"signal": 0}])
def test_settings_that_cannot_be_simulated_are_refused(changes):
    with pytest.raises(mc.InputError, match=next(iter(changes))):
        mc.studies.run("noisy-variations", toys=2, **changes)
