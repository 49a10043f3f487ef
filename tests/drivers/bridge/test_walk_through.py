"""The page on the bridge, followed to the letter; and what is imported when."""

import io
import json
import shlex
import shutil
import socketserver
import threading
import tomllib
from dataclasses import replace

import own_code
import pytest
from own_code import documented, first_bench, raising
from runs import STATE, command, distance, matrix, note_kinds, python, stored, sweep

import labtomo
from labtomo import HardwareError, InputError
from labtomo.physics import density_matrix, trace_distance

folder, ourtable = own_code.folder, own_code.ourtable
QUICK = ["--method", "mle", "--resamples", "20", "--no-report"]


def stopped_run(ourtable, out="first"):
    ourtable.before = {("count", n): raising(OSError("unplugged")) for n in range(12, 16)}
    with pytest.raises(HardwareError, match="10 settings are safe"):
        sweep("bench.toml", out)


def test_check_calibrate_run_and_resume_from_two_files(ourtable, capsys, monkeypatch):
    monkeypatch.setattr("labtomo.procedures.bench.ask_at_terminal", ourtable.table.operator)
    assert sum(map(bool, documented("A first table", "py").splitlines())) <= 10
    check, calibrate, run, resume = (
        shlex.split(line)[1:] for line in documented("A first table", "sh").splitlines()
    )
    done = command(capsys, *check)
    assert (done.code, "warning" in done.out) == (0, False)
    assert "A.qwp.rotator: mylab:move, at " in done.out
    assert command(capsys, *calibrate, "--no-report").code == 0

    gates = ourtable.calls.count("count")
    ourtable.before = {("count", gates + n): raising(OSError("unplugged")) for n in range(12, 16)}
    done = command(capsys, *run, *QUICK)
    assert done.code == 3
    assert "counter: mylab:count(1.0) raised OSError in mylab.py, line 13: unplugged." in done.err
    assert "labtomo resume first --bench " in done.err
    safe = stored("first").rows
    done = command(capsys, *resume, "--json")
    assert (done.code, len(safe), stored("first").rows[:10]) == (0, 10, safe)
    assert trace_distance(matrix(done.objects[0]["rho"]), density_matrix(STATE)) < 0.03
    assert not ourtable.counted_while_moving


@pytest.mark.slow
@pytest.mark.parametrize("error", [TimeoutError("no answer"), SystemExit(1)])
def test_an_exception_is_retried_and_named_and_costs_no_count(ourtable, error):
    ourtable.before = dict.fromkeys(
        [("count", 1), ("turn", 9), ("angle", 20), ("count", 30)], raising(error)
    )
    result = sweep("bench.toml", "run")
    retries = [note.text for note in stored("run").notes if note.kind == "retry"]
    assert [text.split("mylab:")[1][:4] for text in retries] == ["move", "posi", "coun"]
    assert all(f"raised {type(error).__name__} in mylab.py" in text for text in retries)
    assert len(stored("run").rows) == 36
    assert distance(result, STATE) < 0.03
    assert not ourtable.counted_while_moving


@pytest.mark.slow
def test_tags_give_delays_and_the_state(ourtable, folder):
    (folder / "tagger.py").write_text("from ourtable import tags_afresh")
    bench = first_bench()
    bench["counter"]["count"] = "tagger:tags_afresh"
    ourtable.light.detectors[1] = replace(ourtable.light.detectors[1], delay_ps=15_000)
    with labtomo.Bench(bench) as opened:
        labtomo.calibrate("delays", opened, out="delays", report=False, dwell=0.2)
    result = sweep(bench, "run", calibration="delays", dwell=0.5)
    assert stored("run").header.layout.delays_ps[1] == pytest.approx(15_000, abs=1000)
    assert distance(result, STATE) < 0.03


def test_the_run_records_what_was_not_read_back(ourtable):
    bench = first_bench()
    del bench["arms"][1]["elements"][0]["rotator"]["read"]
    sweep(bench, "run")
    run = stored("run")
    assert [name for name, d in run.header.devices.items() if d.get("read_back") is False] == [
        "B.qwp.rotator"
    ]
    assert [note.details for note in run.notes] == [{"axes": ["B.qwp.rotator"]}]


def test_a_counter_that_looks_back_in_time_is_warned_of(ourtable, folder, capsys):
    code = "def count(seconds):\n    print('counting')\n    return {1: 900, 2: 900, (1, 2): 50}"
    (folder / "buffer.py").write_text(code)
    text = (folder / "bench.toml").read_text().replace("mylab:count", "buffer:count")
    (folder / "bench.toml").write_text(text)
    (checked,) = command(capsys, "check", "--bench", "bench.toml", "--json").objects
    assert "from before the plates came to rest" in str(checked)
    run = ["run", "two-qubit", "--bench", "bench.toml", "--out", "run", "--json", *QUICK]
    assert "from before the plates came to rest" in str(command(capsys, *run).objects)
    assert note_kinds("run").count("early gate") == 1


def test_a_foreign_run_is_analysed_without_importing_what_it_names(ourtable, folder):
    stopped_run(ourtable)
    trap = f"open({str(folder / 'imported')!r}, 'w').close()\nraise SystemError"
    shutil.copy("bench.toml", "first")
    for place in (folder, folder / "first"):
        (place / "mylab.py").write_text(trap)
    commands = [
        "replay first --method linear --resamples 20",
        "replay first --method linear --resamples 20 --bench bench.toml",
        "report first --method linear --resamples 20 --out page.html",
        "export first counts.csv",
        "run two-qubit --bench bench.toml --dry-run",
        "resume first",
        "check --bench bench.toml",
    ]
    script = (
        "import contextlib, os, sys\n"
        "from labtomo.cli import main\n"
        "import labtomo.report.html as page\n"
        "page.write_report = lambda *_: None\n"
        "for line in sys.argv[1:]:\n"
        "    try:\n"
        "        with contextlib.redirect_stdout(sys.stderr):\n"
        "            main(line.split())\n"
        "    except SystemExit as end:\n"
        "        print(end.code, os.path.exists('imported'), end=';')\n"
    )
    # The last command shows that the trap works.
    assert python(script, *commands, input="") == "0 False;" * 5 + "2 False;3 True;"


@pytest.mark.slow
@pytest.mark.parametrize(("typed", "code"), [("y\n", 0), ("n\n", 2), ("\n", 2), ("", 2)])
def test_resume_asks_before_it_imports(ourtable, folder, capsys, monkeypatch, typed, code):
    stopped_run(ourtable)
    ourtable.calls.clear()
    ourtable.before = {}
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    done = command(capsys, "resume", "first")
    assert f"{str(folder / 'bench.toml')!r}, which runs the Python code mylab" in done.err
    assert (done.code, bool(ourtable.calls)) == (code, code == 0)
    assert ("labtomo resume first --bench FILE" in done.err) == (code == 2)


def test_the_bench_inside_a_run_never_causes_an_import(ourtable, folder):
    stopped_run(ourtable)
    (folder / "bench.toml").unlink()
    with pytest.raises(InputError, match="only from a bench file that you name"):
        labtomo.resume("first", operator=lambda request: ["yes"])


def test_two_programs_cannot_drive_the_same_module(ourtable):
    with labtomo.Bench("bench.toml") as first:
        first.set_element("A.hwp", angle_deg=10)
        with pytest.raises(HardwareError, match="Another labtomo is driving this bench"):
            sweep("bench.toml", "run")


def test_the_recipe_for_a_server(ourtable, folder):
    jobs = {
        "move": ourtable.turn,
        "position": ourtable.angle,
        "count": lambda seconds: dict(
            zip(["1", "2", "1,2"], ourtable.count_afresh(seconds), strict=True)
        ),
    }

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            request = json.loads(self.rfile.readline())
            try:
                answer = {"result": jobs[request.pop("do")](**request)}
            except OSError as error:
                answer = {"error": str(error)}
            self.wfile.write(json.dumps(answer).encode() + b"\n")

    heading = "Recipe: your laboratory's server"
    (folder / "server.py").write_text(documented(heading, "py"))
    recipe, bench = tomllib.loads(documented(heading, "toml")), first_bench()
    ourtable.before = {("turn", 7): raising(OSError("motor busy"))}
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        where = list(server.server_address)
        bench["counter"] = recipe["counter"] | {"args": where}
        for element in (element for arm in bench["arms"] for element in arm["elements"]):
            arguments = {"args": where + element["rotator"]["args"]}
            element["rotator"] = recipe["arms"]["elements"]["rotator"] | arguments
        try:
            result = sweep(bench, "run")
        finally:
            server.shutdown()
    assert "motor busy" in stored("run").notes[0].text
    assert distance(result, STATE) < 0.03


def test_the_recipe_for_a_vendors_library(folder):
    ximc = pytest.importorskip("libximc.highlevel")
    heading = "Recipe: a vendor's library"
    (folder / "standa.py").write_text(documented(heading, "py"))
    recipe, bench = tomllib.loads(documented(heading, "toml")), first_bench()
    virtual = f"xi-emu:///{(folder / 'controller.bin').as_posix()}"
    rotator = recipe["arms"]["elements"]["rotator"] | {"args": [virtual]}
    bench["arms"][0]["elements"][1]["rotator"] = rotator
    with labtomo.Bench(bench) as opened:
        opened.set_element("A.hwp", angle_deg=2.5)
        assert opened.rig.read_back(["A.hwp.rotator"]) == pytest.approx([2.5], abs=1e-3)
    import standa

    axis = standa.opened[virtual]
    assert isinstance(axis, ximc.Axis)
    assert axis.get_position().Position + axis.get_position().uPosition / 256 == pytest.approx(
        200, abs=0.01
    )
    axis.close_device()
