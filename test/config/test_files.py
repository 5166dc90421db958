"""Files as people save them give the clean file's result, or a message that names the cause."""

import re

import numpy as np
import pytest
import rclpy
from helpers import ROOT, command
from hypothesis import given
from hypothesis import strategies as st
from rclpy.node import Node

from kf_estimator import ConfigError, load_settings
from kf_estimator.config import loading, schema
from kf_estimator.config.document import parse_value, read_document
from kf_estimator.config.editing import with_values
from kf_estimator.config.tables import read_landmarks, read_tum
from kf_estimator.config.writing import spell
from kf_estimator.files import InputError, check_output, replacing
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.settings import CalibrationSettings, SensorSettings, Settings

CLEAN = """# 50 µm
/**:
  ros__parameters:
    frequency: 30.0  # enough for Nav2
    publish_tf: false
    sensors:
      gps: {type: gnss, topic: fix, noise: 1.0e-3}
"""


def saved(folder, content, name="file.yaml"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def as_ros_reads_it(path, name="estimator"):
    """Return the parameters that ROS's own parser finds."""
    context = rclpy.Context()
    rclpy.init(args=["--ros-args", "--params-file", str(path)], context=context)
    node = Node(name, context=context, automatically_declare_parameters_from_overrides=True)
    values = {key: each.value for key, each in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    rclpy.shutdown(context=context)
    return {key: list(v) if hasattr(v, "typecode") else v for key, v in values.items()}


def assert_ros_agrees(path):
    source = loading.Source(loading.Block("", as_ros_reads_it(path)), path)
    assert source.settings() == load_settings(path)


@pytest.mark.parametrize(
    "path",
    [*ROOT.glob("config/*.yaml"), *ROOT.glob("benchmarks/configs/*.yaml")],
    ids=lambda p: p.name,
)
def test_every_shipped_file_passes_check_and_ros_own_parser(path):
    assert_ros_agrees(path)
    a_map = ["--set", "landmarks.a=[0.0, 0.0]"] * (path.parent.name == "configs")  # as is added
    status, printed = command("check", path, *a_map)
    assert (status, "warning" in printed) == (0, False), printed


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("30.0", "30").replace("1.0e-3", "1e-3").replace("false", "Off"),
        CLEAN.replace("30.0", "'30'"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("Nav2", "ロボット").replace("µ", "u").encode("shift-jis"),
        CLEAN.replace("gnss", "GNSS") + "    filter: EKF\n    model: Planar\n",
        "---\n" + CLEAN + "...\n",
        "frequency: 30\npublish_tf: no\nsensors.gps: {type: gnss, topic: [fix], noise: .001}",
        "estimator:\n  ros__parameters: {frequency: 30,"
        " sensors: {gps: {type: gnss, topic: fix, noise: 0.001}}}"
        "\n/**:\n  ros__parameters: {publish_tf: false}",
    ],
)
def test_a_configuration_reads_the_same_however_it_is_saved(tmp_path, content):
    assert load_settings(saved(tmp_path, content)) == load_settings(
        saved(tmp_path, CLEAN, "clean.yaml")
    )


BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{b}: &{b} [{', '.join(['*' + a] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("frequency", "frequncy"),
            r"file.yaml:4: frequncy: .* did you mean frequency\?",
        ),
        (CLEAN.replace("30.0", "fast"), ":4: frequency: it takes a finite number, not 'fast'"),
        (CLEAN.replace("30.0", "30,5"), "decimal mark"),
        (CLEAN.replace("30.0", ".nan"), "finite number"),
        (CLEAN.replace("30.0", "1e9"), "at most 2000"),
        (CLEAN.replace("gnss", "gps"), ":7: sensors.gps.type: it cannot be 'gps'"),
        (CLEAN.replace("type: gnss, ", ""), "sensors.gps.type: it is missing"),
        (CLEAN.replace("fix", "<ns>/fix"), "not a topic's name"),
        (CLEAN + "    history: 1e6", "at most 60"),
        (CLEAN + "    particles: 1e9", "at most"),
        (CLEAN + "    datum: [1]", "takes 2 or 3 numbers"),
        (CLEAN + "    landmarks_file: none.csv", "none.csv: cannot read it"),
        (CLEAN + "  filter: ukf", ":8: filter must be indented under ros__parameters"),
        (CLEAN.replace("    publish", "\tpublish"), ":5: .*not tabs"),
        (CLEAN.replace("    publish", "\xa0\xa0\xa0\xa0publish"), "no-break spaces"),
        (CLEAN + "---\n" + CLEAN, "second YAML document"),
        ((CLEAN + "    base_frame: gerät").encode("cp1252"), ":8: .*save it as UTF-8"),
        ("", "holds no parameters"),
        ("a: " + "[" * 5000, "over 16 levels"),
        (BOMB, "100000 values"),
        ("a: &a [*a]", "no finished anchor"),
        ("#" * 10**6, "over 512 kB"),
    ],
    ids=lambda value: re.sub(r"\W+", " ", str(value))[-30:],
)
def test_a_mistake_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(ConfigError, match=message):
        load_settings(saved(tmp_path, content))


def test_too_many_sensors_or_states_are_refused(tmp_path):
    def checked(count, extra):
        sensors = "".join(f"\n  s{k}: {{type: imu, topic: a{extra}}}" for k in range(count))
        return command("check", saved(tmp_path, f"model: rigid_body\nsensors:{sensors}"))

    assert re.search("1 to 64", checked(65, "")[1])
    assert re.search("at most 128 states", checked(60, ", estimate: [bias]")[1])


@given(
    st.text()
    | st.sampled_from(["y", "1e3", "null", "a: b", "#", "*x"])
    | st.floats(allow_nan=False, allow_infinity=False)
)
def test_what_we_write_reads_back_as_it_was(value):
    assert parse_value(spell([value]), "test") == [value]


def test_new_values_go_into_the_users_own_file_and_its_comments_stay(tmp_path):
    document = read_document(saved(tmp_path, CLEAN))
    values = {
        "sensors.gps.noise.px": 2e-9,
        "sensors.gps.calibration.px_drift.sigma": 3.0,
        "process_noise.position": 0.5,
    }
    tuned = saved(
        tmp_path,
        with_values(document, loading.choose(document), values, tmp_path / "t.yaml"),
        "t.yaml",
    )
    assert all(comment in tuned.read_text() for comment in ("# 50 µm", "# enough for Nav2"))
    assert load_settings(tuned).sensors["gps"].noise == {"others": 1e-3, "px": 2e-9}
    assert_ros_agrees(tuned)


LANDMARKS = "id,x,y,z\na,1.5,-2,0\nb 2,3e1,4,0.25\n"


@pytest.mark.parametrize(
    "content",
    [
        LANDMARKS.encode("utf-16"),
        LANDMARKS.replace("\n", "\r\n").encode("utf-8-sig"),
        LANDMARKS.replace(",", ";").replace(".", ","),
        LANDMARKS.replace(",", "\t"),
        ("# Hof, Süd\n" + LANDMARKS).encode("cp1252"),
        LANDMARKS.replace("z\n", "z\n,m,m,m\n"),
        LANDMARKS.replace("z\n", "z\n-,[m],[m],[m]\n"),
        LANDMARKS.replace("z\n", "z\n,-,-,-\n"),
        LANDMARKS.replace(",", ", "),
        "sep=;\nSurvey of the yard;;;\n\nY (m);X (m);Z (m);Name\n-2;1.5;0;a\n;;;\n4;30;0.25;b 2\n",
        '"id","x","y","z"\n"a","1.5","-2","0"\n"b 2","30","4","0.25"',
    ],
)
def test_landmarks_read_the_same_however_they_are_saved(tmp_path, content):
    assert read_landmarks(saved(tmp_path, content)) == {"a": (1.5, -2, 0), "b 2": (30, 4, 0.25)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,1,2", "needs a header"),
        (LANDMARKS.replace("z\n", "z\n,mm,mm,mm\n"), ":2: its unit is mm"),
        ((LANDMARKS + "Süd,1,2,3").encode("cp1252"), ":4: .*save it as UTF-8"),
        (LANDMARKS + "a,9,9,9", ":4: the id 'a'"),
        (LANDMARKS + "c,1 m,2,3", ":4: '1 m' is not a number"),
        (LANDMARKS + "c,1,5,2,5,0", ":4: it has 6 cells"),
    ],
)
def test_a_mistake_in_landmarks_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_landmarks(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("name", "is_kept"), [("Total", False), ("SUM:", False), ("yhteensä", True)]
)
def test_a_totals_row_is_warned_of(tmp_path, name, is_kept):
    with pytest.warns(UserWarning, match="totals|sum of the others"):
        read = read_landmarks(saved(tmp_path, LANDMARKS + f"c,1,1,0\n{name},32.5,3,0.25\n"))
    assert (name in read) == is_kept


def test_a_rectangles_far_corner_is_no_total(tmp_path):
    remarks, text = [], "id,x,y\na,0,0\nb,5,0\nc,0,4\nd,5,4\n"
    assert (len(read_landmarks(saved(tmp_path, text), remarks.append)), remarks) == (4, [])


def test_a_wrong_argument_is_not_blamed_on_the_file(tmp_path):
    path = saved(tmp_path, CLEAN + "    filter: ukf")
    assert "ok, ekf on" in command("check", path, "--set", "filter=EKF")[1]
    assert command("check", path, "--set", "filter=ekff")[1].startswith(
        "error: as an argument, filter"
    )


def test_a_configuration_that_is_replaced_is_kept_beside_it(tmp_path):
    old = saved(
        tmp_path, "odom0: odom\nodom0_config: " + str([False] * 6 + [True] + [False] * 8), "rl.yaml"
    )
    for number, text in enumerate(["mine", "mine, again"]):
        printed = command("migrate", old, "-o", saved(tmp_path, text))[1]
        kept = tmp_path / f"file.yaml.old{number or ''}"
        assert (kept.read_text(), f"as {kept}" in printed) == (text, True)
    assert "kept" not in command("migrate", old, "-o", tmp_path / "file.yaml")[1]


@pytest.mark.parametrize(
    ("between", "point"), [(" ", "."), ("\t", "."), (",", "."), (";", ","), (" ", ",")]
)
def test_a_truth_reads_the_same_however_it_is_saved(tmp_path, between, point):
    rows = [[1.5, 1, 2, 3, 0, 0, 0, 1], [2.5, 1e-9, 2, 3, 0, 0, 0, 1]]
    text = "# t x y z\r\n" + "".join(
        between.join(str(v).replace(".", point) for v in row) + "\r\n" for row in rows
    )
    np.testing.assert_array_equal(read_tum(saved(tmp_path, text.encode("utf-16"))), rows)


def test_an_output_appears_whole_or_not_at_all_and_never_over_an_input(tmp_path):
    path = saved(tmp_path, "old")

    def interrupted():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("file.yaml", "old")]
    (tmp_path / "link").symlink_to(path)
    with pytest.raises(InputError, match="also an input"):
        check_output(tmp_path / "link", [path])


def test_the_docs_list_every_key_and_every_problem():
    reference, remedies = (
        (ROOT / "docs" / name).read_text() for name in ("configuration.md", "troubleshooting.md")
    )
    keys = [
        key
        for kind in (Settings, SensorSettings, CalibrationSettings)
        for key in schema.hints(kind)
    ]
    assert [key for key in keys if f"`{key}`" not in reference] == []
    assert [problem for problem in Problem if f"`{problem.label}`" not in remedies] == []


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ("enabled:false", "put a space after a colon"),
        ("noise:5.0", "put a space after a colon"),
        ("noise: 1,5", "a point in a number"),
        ("fields: px, py", "sensors.gps.py: there is no such key"),
        ("mount: [0, 0, 0, 180, 0, 0]", "in radians"),
    ],
)
def test_a_slip_that_yaml_accepts_is_named(tmp_path, slip, message):
    (tmp_path / "c.yaml").write_text(f"sensors:\n  gps: {{type: gnss, topic: fix, {slip}}}\n")
    status, printed = command("check", tmp_path / "c.yaml")
    assert (status, message in printed) == (2, True), printed
