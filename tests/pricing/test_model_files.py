"""Stored models, configs and fits keep opening; damaged ones are refused."""

import json
import zipfile

import numpy as np
import pytest
from helpers import DATA, EQUITY, EXAMPLES, MARKET

import heston_rb as hr
from heston_rb.building.config import parse_config, read_config
from heston_rb.pricing.model import engine_of

SAMPLE = DATA / "model-v1.hrb"
# What the sample gave when it was stored; the finite element engine agrees within 3e-3.
STORED_PRICES = [6.580535242271642, 4.803404889310664, 6.267146981558709, 6.583477531545392]


def test_model_of_format_1_opens_whole(stored_model):
    contract = {"type": ["call", "call", "put", "call"], "strike": 100, "maturity": 0.75, **MARKET}
    styles = {
        "upper": [np.inf, 130, np.inf, np.inf],
        "exercise": ["european", "european", "american", "american"],
    }
    result = stored_model.price(EQUITY, **contract, **styles)
    np.testing.assert_allclose(result.price, STORED_PRICES, rtol=1e-8)
    info = stored_model.info()
    assert parse_config(info["config"]) == read_config(DATA / "tiny.toml")
    assert {"dolfinx", "petsc4py", "numpy"} <= set(info["provenance"]["versions"])
    assert all(engine_of(stored_model).archive[name] is not None for name in info["jobs"])


def test_fit_of_format_1_opens_whole():
    fit = hr.load_fit(DATA / "fit-v1.json")
    assert json.loads(fit.to_json()) == json.loads((DATA / "fit-v1.json").read_text())


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_example_configs_survive_being_stored(path):
    config = read_config(path)
    assert parse_config(json.loads(config.model_dump_json(exclude_none=True))) == config


def rewritten(path, **changes):
    with zipfile.ZipFile(SAMPLE) as sample, zipfile.ZipFile(path, "w") as copy:
        copy.writestr(
            "manifest.json", json.dumps(json.loads(sample.read("manifest.json")) | changes)
        )


def test_truncated_flipped_foreign_and_newer_files(cli, tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "model"
    flipped = bytearray(data)
    flipped[len(data) // 2] ^= 1
    for content, word in (
        (data[:-100], "truncated"),
        (flipped, "damaged"),
        (b"", "not a"),
        (b"a,b", "not a"),
    ):
        path.write_bytes(content)
        assert cli("info", path).refused(word)
    rewritten(path, version=3)
    assert cli("info", path).refused("version 3", "upgrade")
    rewritten(path, format="other")
    assert cli("info", path).refused("not a heston-rb model")


def test_info_says_that_sampled_constants_are_no_bound(cli):
    assert "is not a bound" in cli("info", SAMPLE).out
    assert cli("info", "--format", "json").json["validation"]["worst"] < 2e-4
