"""``--half`` lets two Pythons share the slow tests that no library version should affect."""

from zlib import crc32

SHARED = {
    "test_agreement",
    "test_augmented",
    "test_bootstrap",
    "test_calibrated",
    "test_chained",
    "test_compare",
    "test_every_method",
    "test_formulas",
    "test_frames",
    "test_imputation",
    "test_instrument",
    "test_several_incomplete",
    "test_shadow",
    "test_simulation",
    "test_surrogate",
    "test_sampling",
    "test_weighting",
}


def pytest_addoption(parser):
    parser.addoption(
        "--half", type=int, choices=(0, 1), help="run one half of the shared tests, and all others"
    )


def pytest_collection_modifyitems(config, items):
    if (half := config.getoption("half")) is None:
        return
    others = {i for i in items if i.path.stem in SHARED and crc32(i.name.encode()) % 2 != half}
    config.hook.pytest_deselected(items=list(others))
    items[:] = [item for item in items if item not in others]
