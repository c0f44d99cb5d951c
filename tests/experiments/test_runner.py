import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from experiments import figures, tables, targets
from experiments.all import CELLS
from experiments.harness import published, runner
from experiments.harness.cells import Cell
from experiments.harness.store import Store

CUBIC = Cell("lorenz63", "paper", "cubic", 20)
SCORES = {"nmse_db": -20.0, "nmse_db_std": 0.5, "coverage": np.array([0.9, 0.95])}
SCORES |= {"prior_nmse_db": -18.0, "training_seconds": 60.0, "cores": 1}


def test_the_grids_cover_the_paper_in_order_of_importance():
    cells, rows = runner.ordered(CELLS), published.rows()
    assert len(rows) == 53 and set(rows) <= set(cells)
    defaults = {replace(cell, filter="default") for cell in rows if not cell.changes}
    assert len(defaults) == 41 and defaults <= set(cells)
    assert len(targets.CELLS) == 17 and set(cells[:17]) == set(targets.CELLS)
    assert set(rows) <= set(cells[17 : 17 + sum(cell.filter == "paper" for cell in cells)])
    assert [cell.seed > 0 for cell in cells] == sorted(cell.seed > 0 for cell in cells)
    assert len({cell.name for cell in cells}) == len(cells)


def test_a_run_resumes_and_outlives_a_failed_cell(tmp_path, monkeypatch):
    cells = [replace(CUBIC, smnr_db=level) for level in (0, 10, 20, 30)]
    outcomes = [SCORES, SCORES | {"nmse_db": np.nan}, SCORES, KeyboardInterrupt, SCORES, SCORES]
    computed = []

    def compute(cell, data):
        computed.append(cell.smnr_db)
        if (outcome := outcomes.pop(0)) is KeyboardInterrupt:
            raise outcome
        return outcome

    monkeypatch.setattr(runner, "compute", compute)
    with pytest.raises(KeyboardInterrupt):
        runner.run(cells + cells, Store(tmp_path))
    assert runner.run(cells, Store(tmp_path)) == []
    assert computed == [0, 10, 20, 30, 10, 30]


def test_a_result_from_another_configuration_is_not_reused(tmp_path):
    store = Store(tmp_path)
    store.save(CUBIC, SCORES)
    assert store.is_done(CUBIC) and not store.is_done(replace(CUBIC, quick=True))
    page = "<!-- table: cubic -->\n<!-- end table -->"
    assert "| 20 dB | −15.5 | −20.0 ± 0.5 | not run |" in tables.refreshed(page, store)

    result = store.load(CUBIC)
    result["configuration"]["method"]["learning_rate"] *= 2
    store.path(CUBIC).write_text(json.dumps(result))
    assert not store.is_done(CUBIC)
    assert "−20.0 ± 0.5†" in tables.refreshed(page, store)
    store.path(CUBIC).write_text('{"configuration": ')
    assert not store.is_done(CUBIC)


def test_a_result_from_other_code_opens_but_is_stale(tmp_path):
    store = Store(tmp_path)
    store.save(CUBIC, SCORES)
    result = store.load(CUBIC)

    def status():
        store.path(CUBIC).write_text(json.dumps(result))
        return store.status(CUBIC)

    del result["configuration"]["method"]["window"]  # as if the setting were newer than the result
    assert status() == "current"
    result["code"] = {"digest": "0", "commit": "abc1234"}
    assert status() == "stale: other code (commit abc1234)"
    del result["code"]  # as the first release stored it
    assert status() == "stale: its code was not recorded"
    assert "−20.0 ± 0.5†" in tables.refreshed("<!-- table: cubic -->\n<!-- end table -->", store)


def test_named_cells_run_in_order_but_for_those_that_another_run_holds(tmp_path, monkeypatch):
    cells, computed = [replace(CUBIC, smnr_db=level) for level in (0, 10, 20, 30)], []
    monkeypatch.setattr(runner.pdanse, "configure", lambda: None)
    monkeypatch.setattr(runner, "compute", lambda cell, _: computed.append(cell.smnr_db) or SCORES)

    def invoke(*names):
        return CliRunner().invoke(runner._command, ["--results", str(tmp_path), *names], obj=cells)

    with Store(tmp_path).lock(cells[1]):
        assert invoke("*-30db-*", "*-10db-*", cells[0].name).exit_code == 0
    assert invoke().exit_code == 0 and computed == [30, 0, 10, 20]
    assert "no cell is named cubic" in invoke("cubic").output


def test_every_table_copes_with_an_empty_store(tmp_path):
    for name, table in tables.TABLES.items():
        header, *rows = table(Store(tmp_path))
        assert all(len(row) == len(header) for row in rows) and "not run" in str(rows), name


def test_quick_mode_trains_and_stores_a_cell(tmp_path):
    cell = Cell("lorenz63", "paper", "rectified", 10, 2, quick=True)
    assert runner.run([cell], Store(tmp_path)) == []
    result = Store(tmp_path).load(cell)
    assert result["resolved_method"]["num_particles"] == 10 and "jax" in result["versions"]
    assert result["nmse_db"] == pytest.approx(np.mean(result["nmse_db_by_sequence"]), abs=0.01)
    assert len(result["coverage"]) == 3


def test_the_docs_show_the_stored_results():
    pages = {path.name: path.read_text(encoding="utf-8") for path in tables.DOCS.glob("*.md")}
    for name, page in pages.items():
        # Any edit of the code may add a mark, which is no reason to fail.
        fresh, page = (text.replace("†", "") for text in (tables.refreshed(page, Store()), page))
        assert fresh == page, f"{name}: run python -m experiments.tables"
    assert all(f"<!-- table: {name} -->" in "".join(pages.values()) for name in tables.TABLES)


def test_figures_draw_what_is_stored_and_nothing_else(tmp_path):
    store = Store(tmp_path)
    assert figures.FIGURES["nmse-cubic"](store) is None
    store.save(CUBIC, SCORES)
    (axes,) = figures.FIGURES["nmse-cubic"](store).axes
    (measured,) = axes.containers
    assert measured.lines[0].get_xydata().tolist() == [[20, -20]]
