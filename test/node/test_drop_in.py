"""The three drop-in nodes, with robot_localization's files and services."""

import math

import pyproj
import pytest
from geometry_msgs.msg import Point, PoseWithCovarianceStamped
from harness import stamp_of
from helpers import SECOND, Peer, command, imu, odometry, quaternion, succeed
from test_robot_localization import sensor

from kf_estimator import GnssReading, Transform
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.config.writing import block_text
from kf_estimator.messages import names
from kf_estimator.offline import recording, simulator

pymap3d, geographic = Peer("pymap3d"), Peer("geographic_msgs.msg")

SERVICES = "robot_localization/srv/"
WHEELS = {**sensor("odom0", ["vx", "vy", "vyaw"]), "odom0": "wheel/odom", "two_d_mode": True}


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_the_filter_nodes_have_their_names_topics_and_services(bench, name):
    process = bench.start(
        {**WHEELS, "disabled_at_startup": True, "tf_prefix": "r1"}, executable=f"{name}_node"
    )
    assert f"[{name}_filter_node]: ready: {name} on planar" in process.log
    outputs = bench.listen("odometry/filtered")

    def drive(seconds):
        for _ in range(int(seconds / 0.02)):
            bench.send_now("wheel/odom", odometry(0, 1.0))
            bench.spin(0.02)

    drive(0.3)
    assert not outputs
    bench.call("enable", "std_srvs/srv/Empty")
    bench.wait(lambda: outputs, lambda: drive(0.1))
    assert (outputs[-1].header.frame_id, outputs[-1].child_frame_id) == ("r1/odom", "r1/base_link")

    given = PoseWithCovarianceStamped()
    given.pose.pose.position.y = 8.0
    bench.call("set_pose", SERVICES + "SetPose", pose=given)
    bench.wait(
        lambda: outputs[-1].pose.pose.position.y == pytest.approx(8, abs=0.01), lambda: drive(0.1)
    )

    toggled = [
        bench.call("toggle", SERVICES + "ToggleFilterProcessing", on=False).status for _ in range(2)
    ]
    assert toggled == [True, False]
    drive(0.2)
    frozen = outputs[-1]
    drive(0.5)
    assert outputs[-1].pose == frozen.pose
    assert stamp_of(outputs[-1]) > stamp_of(frozen)


@pytest.mark.slow
def test_every_users_file_that_loads_starts_the_real_node(bench, data):
    started = 0
    for path in sorted((data / "user_configs").glob("*.yaml")):
        if command("check", path)[0]:
            continue
        document = read_document(path)
        for source in (each for each in loading.sources(document) if each.is_filter):
            name = source.block.name.rpartition("/")[2]
            is_plain = not document.ros_objections and not source.block.name.startswith("+")
            arguments = ("--params-file", path) if is_plain else ("-p", f"config_file:={path}")
            process = bench.start(
                None, *arguments, "-r", f"__node:={name.strip('*') or 'any'}", executable="ekf_node"
            )
            assert process.stop() == 0, process.log
            started += 1
    assert started > 20


def dual_filters():
    common = {
        **WHEELS,
        **sensor("imu0", ["yaw", "vyaw"], differential=False),
        "imu0": "imu/data",
        "use_sim_time": True,
    }
    in_map = {
        **common,
        **sensor("odom1", ["px", "py"]),
        "odom1": "odometry/gps",
        "world_frame": "map",
    }
    navsat = {
        "zero_altitude": True,
        "frequency": 50.0,
        "broadcast_utm_transform": True,
        "use_sim_time": True,
    }
    return (
        block_text("ekf_odom", common)
        + block_text("ekf_map", in_map)
        + block_text("navsat_transform", navsat)
    )


def with_compass(simulation):
    mount = Transform(rotation=simulator.MOUNTS["imu_link"].rotation)
    for arrival, name, reading in simulation.readings():
        if name == "gyro":
            attitude = simulation.pose(simulation.index(reading.stamp)).then(mount).rotation
            reading = reading._replace(
                orientation=attitude, orientation_covariance=(1e-4, 0, 0, 0) * 2 + (1e-4,)
            )
        yield arrival, simulator.TOPICS[name], reading


# It starts parked: navsat ties the world to whichever pose and heading are the latest to arrive.
SCENARIO = simulator.Scenario(
    duration=18, parked=(-9, 4), wheel_scale=1.3, gps_noise=0.05, imu_rate=50, wheel_rate=25
)


@pytest.mark.slow
def test_the_dual_filter_and_navsat_follow_a_gnss_robot(bench, tmp_path):
    """The wheels read 30 % long, so only a working chain keeps the map's filter on the truth."""
    path, simulation = tmp_path / "dual.yaml", simulator.Simulation(SCENARIO)
    path.write_text(dual_filters())
    for executable, name, *remappings in (
        ("ekf_node", "ekf_odom", "odometry/filtered:=odometry/local"),
        ("ekf_node", "ekf_map", "odometry/filtered:=odometry/global"),
        (
            "navsat_transform_node",
            "navsat_transform",
            "odometry/filtered:=odometry/global",
            "imu:=imu/data",
        ),
    ):
        bench.start(
            None,
            "--params-file",
            path,
            *(a for r in (f"__node:={name}", *remappings) for a in ("-r", r)),
            executable=executable,
        )
    outputs, fixes = bench.listen("odometry/global"), bench.listen("gps/filtered", names.FIX)
    transforms, static = (
        bench.listen("/tf", names.TF),
        bench.listen("/tf_static", names.TF, latched=True),
    )
    bench.send_mounts(simulator.MOUNTS)
    bench.play(
        [(t, topic, *recording.serialize(each)) for t, topic, each in with_compass(simulation)],
        outputs,
        round(SECOND / 30),
    )

    position, truth = (
        outputs[-1].pose.pose.position,
        simulation.pose(simulation.index(stamp_of(outputs[-1]))),
    )
    assert math.dist((position.x, position.y, 0), truth.translation) < 0.8
    assert (
        math.dist(
            simulator.DATUM.to_local(fixes[-1].latitude, fixes[-1].longitude, 520)[:2],
            truth.translation[:2],
        )
        < 0.5
    )
    assert {(t.header.frame_id, t.child_frame_id) for m in transforms for t in m.transforms} == {
        ("map", "odom"),
        ("odom", "base_link"),
    }

    edge = next(t.transform for m in static for t in m.transforms if t.child_frame_id == "utm")
    grid = Transform(
        (edge.translation.x, edge.translation.y, 0.0), (0.0, 0.0, edge.rotation.z, edge.rotation.w)
    )
    place = geographic.GeoPoint(latitude=48.138, longitude=11.576, altitude=520.0)
    point = bench.call("fromLL", SERVICES + "FromLL", ll_point=place).map_point
    in_utm = pyproj.Transformer.from_crs(4326, 32632).transform(place.latitude, place.longitude)
    assert math.dist(grid.apply((*in_utm, 0.0))[:2], (point.x, point.y)) < 0.1


def test_the_same_chain_runs_in_replay_and_tune(tmp_path):
    simulation = simulator.Simulation(SCENARIO)
    recording.write_bag(tmp_path / "bag", with_compass(simulation), simulator.MOUNTS)
    (tmp_path / "dual.yaml").write_text(dual_filters())
    assert (
        "choose with --node"
        in command(
            "replay", tmp_path / "bag", "-c", tmp_path / "dual.yaml", "-o", tmp_path / "o.tum"
        )[1]
    )
    succeed(
        "tune",
        tmp_path / "bag",
        "-c",
        tmp_path / "dual.yaml",
        "-o",
        tmp_path / "tuned.yaml",
        "--node",
        "ekf_map",
    )
    succeed("migrate", tmp_path / "dual.yaml", "-o", tmp_path / "native.yaml")
    ends = {}
    for name in ("dual", "native", "tuned"):
        succeed(
            "replay",
            tmp_path / "bag",
            "-c",
            tmp_path / f"{name}.yaml",
            "-o",
            tmp_path / "o.tum",
            "--node",
            "ekf_map",
        )
        ends[name] = [
            float(value) for value in (tmp_path / "o.tum").read_text().splitlines()[-1].split()[1:4]
        ]
        assert math.dist(ends[name], simulation.pose(-1).translation) < 0.8
    assert ends["dual"] == ends["native"]


def test_wait_for_datum_really_waits_says_so_and_a_zone_boundary_is_no_jump(bench):
    process = bench.start(
        {"wait_for_datum": True, "frequency": 50.0}, executable="navsat_transform_node"
    )
    outputs, datum = bench.listen("odometry/gps"), (0.00001, -84.00001, 0.0)

    def publish(place=datum):
        bench.send_now("odometry/filtered", odometry(0))
        bench.send_now("imu", imu(0, orientation=quaternion()))
        bench.send_now("gps/fix", GnssReading(0, *place))

    bench.wait(lambda: "waiting for a datum" in process.log, publish)
    assert not outputs
    assert math.isnan(
        bench.call(
            "fromLL", SERVICES + "FromLL", ll_point=geographic.GeoPoint(latitude=1.0)
        ).map_point.x
    )

    heading = geographic.GeoPose(
        position=geographic.GeoPoint(latitude=datum[0], longitude=datum[1])
    )
    heading.orientation.z = heading.orientation.w = math.sqrt(0.5)  # the world's x axis is north
    bench.call("datum", SERVICES + "SetDatum", geo_pose=heading)
    across = tuple(map(float, pymap3d.enu2geodetic(30, -20, 0, *datum)))
    bench.wait(lambda: outputs and outputs[-1].pose.pose.position.x < -1, lambda: publish(across))
    assert (outputs[-1].pose.pose.position.x, outputs[-1].pose.pose.position.y) == pytest.approx(
        (-20, -30), abs=1e-3
    )
    assert math.isnan(
        bench.call("toLL", SERVICES + "ToLL", map_point=Point(x=4e15)).ll_point.latitude
    )
    assert bench.call(
        "toLL", SERVICES + "ToLL", map_point=Point(x=-20.0, y=-30.0)
    ).ll_point.longitude == pytest.approx(across[1], abs=1e-9)


def test_navsat_says_which_input_is_missing(bench):
    process = bench.start(None, executable="navsat_transform_node")

    def without_imu():
        bench.send_now("odometry/filtered", odometry(0))
        bench.send_now("gps/fix", GnssReading(0, 48.0, 11.0, 0.0))

    diagnostics = bench.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    bench.wait(
        lambda: (
            diagnostics and diagnostics[-1].status[0].message == "waiting for an orientation on imu"
        ),
        without_imu,
    )
    assert "an orientation on imu" in process.log


def test_estimator_node_offers_the_conversions_too(bench):
    bench.start({"sensors": {"gps": {"type": "gnss", "topic": "fix"}}})
    bench.call(
        "datum",
        SERVICES + "SetDatum",
        geo_pose=geographic.GeoPose(
            position=geographic.GeoPoint(latitude=48.0, longitude=11.0, altitude=500.0)
        ),
    )
    places = [geographic.GeoPoint(latitude=48.001, longitude=11.002, altitude=500.0)]
    (point,) = bench.call("fromLLArray", SERVICES + "FromLLArray", ll_points=places).map_points
    assert (point.x, point.y) == pytest.approx(
        pymap3d.geodetic2enu(48.001, 11.002, 500, 48, 11, 500)[:2], abs=1e-4
    )
