"""A Command's folder, templates, arguments and chains."""

import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import popas
from popas import Command, InputError, SimulationError
from popas.problem.variables import Variables

PARABOLA = ["awk", 'BEGIN { printf "%.17g\\n", ({{ x0 }} - 0.25)^2 }']
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=10)


def prepare(command, bounds=((0, 1),), **options):
    return command.prepare(Variables.read(bounds), **{"workers": 1} | options)


def kept():
    return {str(path) for path in Path("evaluations").absolute().iterdir() if not path.is_symlink()}


@pytest.mark.parametrize("workers", [None, 2, "threads"])
def test_a_program_is_minimized_and_the_best_row_names_its_folder(workers):
    with ThreadPoolExecutor(2) as threads:
        workers = threads if workers == "threads" else workers
        result = popas.minimize(Command(PARABOLA), [0.9], bounds=[(0, 1)], max_evals=12, workers=workers)
    assert result.fun < 1e-12
    folder = Path(result.history.folder[result.history.best])
    assert json.loads((folder / "parameters.json").read_text())["x"] == result.x.tolist()
    assert float((folder / "stdout.txt").read_text()) == result.fun


@in_one_folder
@given(st.floats(-1e300, 1e300))
def test_floats_fit_twenty_characters_however_they_are_printed(value):
    argv = ["echo", "{{ x0 }} {{ x0 / 3e7 }} {{ '' ~ x0 / 7e5 }} {{ [x0 / -9e3] | join }}"]
    words = Command(argv, outputs=lambda folder: (folder / "stdout.txt").read_text().split())([value])
    assert max(map(len, words)) <= 20 and float(words[0]) == pytest.approx(value, rel=1e-12, abs=0)
    assert len(repr(value)) > 20 or float(words[0]) == value


def test_a_deck_in_a_legacy_code_page_keeps_its_bytes():
    Path("deck").write_bytes(b"* 20 \xb0C \x85 \x81\xff\n{{ x0 }} \xb5m\n")
    Command("echo 1", templates="deck")([2.5])
    assert Path("evaluations/0-000000/deck").read_bytes() == b"* 20 \xb0C \x85 \x81\xff\n2.5 \xb5m\n"


@pytest.mark.parametrize(
    "text", ["a b", "$(touch hit); `touch hit` > hit", 'it\'s "*"', "{{ id }}", "two\nlines", "", "é"]
)
def test_odd_values_and_paths_stay_text(text):
    script = Path("my tools; $HOME/show it.sh")
    script.parent.mkdir()
    script.write_text('#!/bin/sh\nprintf "%s|%s|%s" "$#" "$1" "$WORD"')
    script.chmod(0o755)
    seen = Command(
        [script, "{{ word }}"],
        env={"WORD": "{{ word }}"},
        folder="my runs",
        outputs=lambda folder: (folder / "stdout.txt").read_text(),
    )({"word": text})
    assert seen == f"1|{text}|{text}"
    assert not list(Path().rglob("hit"))


def test_templates_see_variables_expressions_and_the_seed():
    Path("deck.in.j2").write_text("{{ n + 1 }} {{ x['a b'] }} {{ seed }} {{ id }} {{ math.sqrt(n) }}\n")
    bound = prepare(Command("cat", templates="deck.in.j2", stdin="deck.in"), {"n": popas.Integer(1, 9), "a b": (0, 1)})
    outputs, folder = pickle.loads(pickle.dumps(bound)).run({"n": 4, "a b": 0.5}, id=7, launch=0, seed=99, slot=0)
    assert Path(folder, "deck.in").read_text() == "5 0.5 99 7 2.0\n"
    assert outputs.tolist() == [5, 0.5, 99, 7, 2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_template_from_windows_works_like_a_clean_one(encoding):
    Path("run.sh.j2").write_bytes("#!/bin/sh\r\n# Ångström\r\necho {{ x0 }}\r\n".encode(encoding))
    assert Command("./run.sh", templates="run.sh.j2")([2.5]) == 2.5
    assert Path("evaluations/0-000000/run.sh").read_bytes() == "#!/bin/sh\n# Ångström\necho 2.5\n".encode()


def test_copies_are_private_and_links_are_shared():
    Path("data").mkdir()
    Path("data/a").write_text("1\n")
    Path("mesh").write_text("2\n")
    command = Command(
        ["sh", "-c", "echo 3 >> data/a; cat data/a in/mesh | xargs"], copy="data", link={"in/mesh": "mesh"}
    )
    assert command([0]).tolist() == command([0]).tolist() == [1, 3, 2]
    assert Path("evaluations/0-000000/in/mesh").is_symlink()


def test_relative_paths_start_from_base():
    Path("study").mkdir()
    Path("study/model.py").write_text("print(open('deck').read())")
    Path("study/deck").write_text("{{ x0 }}")
    assert Command([sys.executable, "-S", "model.py"], templates="deck", base="study")([4.0]) == 4
    assert Path("study/evaluations/0-000000").is_dir()


def test_chained_programs_share_a_folder_and_have_their_own_logs_and_resources():
    make = "echo made; printf '#!/bin/sh\\necho $1 $OMP_NUM_THREADS $A $B' > next; chmod +x next"
    then = {"argv": "./next {{ x0 }}", "env": {"B": 2}, "resources": {"threads": 3, "oversubscribe": True}}
    assert Command(["sh", "-c", make], env={"A": 1}, then=[then])([0.5]).tolist() == [0.5, 3, 1, 2]
    assert Path("evaluations/0-000000/stdout-1.txt").read_text() == "made\n"


def test_a_chain_stops_at_its_first_failure_and_quotes_it():
    with pytest.raises(SimulationError, match=r"sh exited with status 3: no mesh \(in .*0-000000\)\nno mesh"):
        Command(["sh", "-c", "echo no mesh >&2; exit 3"], then=["touch later"])([0])
    assert not Path("evaluations/0-000000/later").exists()


def test_a_file_left_out_of_the_folder_is_pointed_out():
    Path("mesh.dat").write_text("1")
    with pytest.raises(SimulationError, match="has no mesh.dat; list it under"):
        Command("cat mesh.dat")([0])


def test_a_stale_result_is_never_read():
    for stale in ("evaluations/0-000000/case/out", "case/out"):
        Path(stale).parent.mkdir(parents=True)
        Path(stale).write_text("42")
    with pytest.raises(SimulationError, match="did not write case/out"):
        Command("true", copy="case", outputs="case/out")([0])
    assert Path("evaluations/0-000000/case/out").read_text() == "42"


def test_a_retry_gets_a_fresh_folder():
    flaky = Command(["sh", "-c", "test -e junk && exit 9; touch junk; test -e ../tried && echo 1; touch ../tried"])
    result = popas.minimize(flaky, [0.5], max_evals=1, retries=1)
    assert result.fun == 1 and result.history.folder[0].endswith("0-000000.2")


def test_too_few_values_fail_the_row_and_name_its_folder():
    command = Command(["sh", "-c", "echo 1 2 3 {{ '' if id == 2 else 4 }}"])
    history = popas.minimize(
        command, bounds=[(0, 1)], objective=popas.SumOfSquares(), method="sample", max_evals=4
    ).history
    assert history.status.tolist() == ["ok", "ok", "failed", "ok"]
    assert "expected 4, got 3" in history.reason[2] and Path(history.folder[2]).is_dir()


@pytest.mark.parametrize(
    "keep, rows", [("all", [0, 1, 2, 3]), ("failed", [1]), ("best", [2]), (["best", "failed"], [1, 2]), ("none", [])]
)
def test_keep_chooses_the_folders(keep, rows):
    command = Command("echo {{ [5, 'nan', 1, 3][id] }}", keep=keep)
    history = popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=4).history
    assert kept() == {history.folder[row] for row in rows}


def test_the_best_folder_survives_a_resume():
    command = Command("echo {{ [5, 1, 3, 4][id] }}", keep="best")
    for budget in (2, 4):
        history = popas.minimize(command, bounds=[(0, 1)], method="sample", max_evals=budget, bank="run.h5").history
        assert kept() == {history.folder[1]} == {str(Path("evaluations/best").resolve())}


def test_the_name_does_not_depend_on_where_a_study_lies():
    assert Command(["/a/sim", "/a/deck", "{{ x0 }}"]).name == Command(["/b/sim", "/b/deck", "{{ x0 }}"]).name


@pytest.mark.parametrize(
    "argv, options, message",
    [
        ("echo {{ lenght }}", {}, "unknown name 'lenght'; did you mean 'length'"),
        (["echo", "{% if length > 9 %}{{ rare }}{% endif %}"], {}, "unknown name 'rare'"),
        ("echo {{ x.width }}", {}, "cannot be filled in.*width"),
        ("echo {{ length | nofilter }}", {}, "nofilter"),
        ("cat deck", {"templates": "deck"}, "deck, line 2"),
        ("true", {"templates": "absent"}, "absent does not exist"),
        ("true", {"copy": "absent"}, "absent does not exist"),
        ("true", {"copy": "."}, "copied into itself"),
        ("true", {"copy": ["deck"], "link": ["deck"]}, "'deck' is taken"),
        ("true", {"copy": {"../deck": "deck"}}, "inside the evaluation's own folder"),
        ("true", {"copy": "deck", "outputs": "deck"}, "both an input and an output"),
        ("true", {"link": {"shared": "."}, "outputs": "shared/out"}, "through the link"),
        ("true", {"outputs": "/tmp/out"}, "inside the evaluation's own folder"),
        ("true", {"outputs": r"f = (\S+)"}, "taken as a file name"),
        ("true", {"outputs": {"f": {"patern": "a"}}}, "did you mean 'pattern'"),
        ("true", {"outputs": {"f": {"pattern": "("}}}, "not a regular expression"),
        ("true", {"stdin": "deck"}, "not among the templates"),
        ("true", {"keep": "bset"}, "did you mean 'best'"),
        ("true", {"folder": "deck/runs"}, "no writable folder"),
        ("true", {"resources": {"rank": 2}}, "did you mean 'ranks'"),
        ("true", {"then": [{"args": "true"}]}, r"then\[0\] has no option 'args'"),
        ("true", {"then": ["no-such-program"]}, "not found on PATH"),
        ("./absent", {}, "program /.*/absent does not exist"),
        ("./deck", {}, "program /.*/deck is not executable"),
        ("./windows", {}, "Windows line ends"),
        ("windows", {}, r"write \./windows"),
        ("sh absent.sh", {}, "script /.*/absent.sh does not exist"),
        ("sim < deck", {}, "no shell runs it"),
        ([], {}, "must begin with a program"),
        (["echo", None], {}, r"argv\[1\] must be text"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(argv, options, message):
    Path("deck").write_text("fine\n{{ length }\n")
    Path("windows").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    Path("windows").chmod(0o755)
    with pytest.raises(InputError, match=message):
        popas.minimize(Command(argv, **options), bounds={"length": (0, 1)}, bank="run.h5", max_evals=2)
    assert sorted(path.name for path in Path().iterdir()) == ["deck", "windows"]
