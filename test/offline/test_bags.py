"""Bags of every form that rosbag2 can leave. The plain bag's output is the reference."""

import contextlib
import shutil
import sqlite3

import pytest
from helpers import SECOND, Peer, at, command, replayed, tum_error
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kf_estimator.offline.bags import Bag
from kf_estimator.offline.outputs import standard_types
from kf_estimator.offline.playing import time_source

mcap_reader, mcap_writer = Peer("mcap.reader"), Peer("mcap.writer")


def rewritten(source, folder, plugin, mode=None, retime=lambda time: time, keep=lambda time: True):
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[plugin])
    if mode:
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with Bag(source) as bag, writer:
        made = {
            name: writer.add_connection(name, topic.type, typestore=standard_types())
            for name, topic in bag.topics.items()
        }
        for name, time, data in bag.messages(bag.topics):
            if keep(time):
                writer.write(made[name], retime(time), data)
    return folder


def as_ros1(source, path):
    store = get_typestore(Stores.ROS1_NOETIC)
    store.register(
        get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
    )
    with Bag(source) as bag, rosbag1.Writer(path) as writer:
        writer.chunk_threshold = 50_000
        made = {
            name: writer.add_connection(name, topic.type, typestore=store)
            for name, topic in bag.topics.items()
        }
        for name, time, data in bag.messages(bag.topics):
            writer.write(
                made[name], time, standard_types().cdr_to_ros1(data, bag.topics[name].type)
            )
    return path


def as_mcap(
    source, path, compression="NONE", profile="ros2", encoding=None, swaps=False, **options
):
    """Write with MCAP's own library, in small chunks unless the options say otherwise."""
    with (
        (source / "simulated.mcap").open("rb") as original,
        path.with_suffix(".mcap").open("wb") as file,
    ):
        messages = list(mcap_reader.make_reader(original).iter_messages())
        for k in range(10, len(messages) - 9, 100) if swaps else ():  # as recorders' threads do
            if messages[k][2].log_time < messages[k + 1][2].log_time:
                messages[k], messages[k + 1] = messages[k + 1], messages[k]
        if "index_types" in options:
            options["index_types"] = mcap_writer.IndexType[options["index_types"]]
        kind, channels = mcap_writer.CompressionType[compression], {}
        writer = mcap_writer.Writer(file, chunk_size=50_000, compression=kind, **options)
        writer.start(profile)
        for schema, channel, message in messages:
            if channel.id not in channels:
                key = writer.register_schema(schema.name, encoding or schema.encoding, schema.data)
                channels[channel.id] = writer.register_channel(channel.topic, "cdr", key)
            writer.add_message(
                channels[channel.id], message.log_time, message.data, message.log_time
            )
        writer.finish()
    return path.with_suffix(".mcap")


def with_an_empty_definition(source, folder):
    with (
        contextlib.closing(
            sqlite3.connect(next(rewritten(source, folder, "SQLITE3").glob("*.db3")))
        ) as database,
        database,
    ):
        database.execute(
            "UPDATE message_definitions SET encoding = '', encoded_message_definition = ''"
            " WHERE topic_type LIKE '%Imu'"
        )
    return folder


def cut_off_with_its_log(source, folder, checkpointed):
    """As the `resilient` profile leaves it: the newest messages are only in the -wal file."""
    whole = next(rewritten(source, folder.with_name("whole"), "SQLITE3").glob("*.db3"))
    folder.mkdir()
    with contextlib.closing(sqlite3.connect(whole, isolation_level=None)) as database:
        late = database.execute("SELECT * FROM messages WHERE id > ?", [checkpointed]).fetchall()
        database.execute("DELETE FROM messages WHERE id > ?", [checkpointed])
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; BEGIN")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        database.execute("COMMIT")
        for ending in ("", "-wal"):
            shutil.copy(f"{whole}{ending}", folder)
    return folder


def split_without_metadata(source, folder, name="run_{k}.db3"):
    folder.mkdir()
    for k in range(13):  # past ten, so that the order of names is not that of numbers
        part = rewritten(
            source,
            folder.with_name(f"part{k}"),
            "SQLITE3",
            keep=lambda time, k=k: (time - at(0)) // SECOND == k,
        )
        shutil.move(next(part.glob("*.db3")), folder / name.format(k=k))
    return folder


def as_foxy(source, folder):
    path = next(rewritten(source, folder, "SQLITE3").glob("*.db3"))
    database = sqlite3.connect(path)
    database.executescript(
        "DROP TABLE schema; DROP TABLE metadata; DROP TABLE message_definitions;"
        " ALTER TABLE topics DROP COLUMN type_description_hash"
    )
    database.close()
    return path


FORMS = {
    "sqlite3": lambda source, to: rewritten(source, to, "SQLITE3"),
    "compressed files": lambda source, to: rewritten(source, to, "SQLITE3", "FILE"),
    "compressed messages": lambda source, to: rewritten(source, to, "SQLITE3", "MESSAGE"),
    "zstd chunks": lambda source, to: as_mcap(source, to, "ZSTD"),
    "lz4 chunks": lambda source, to: as_mcap(source, to, "LZ4"),
    "plain chunks": as_mcap,
    "no message index": lambda source, to: as_mcap(source, to, index_types="CHUNK"),
    "no index": lambda source, to: as_mcap(source, to, index_types="NONE", use_statistics=False),
    "no schemas in the summary": lambda source, to: as_mcap(source, to, repeat_schemas=False),
    "no channels in the summary": lambda source, to: as_mcap(source, to, repeat_channels=False),
    "chunks out of order": lambda source, to: as_mcap(source, to, swaps=True),
    "fastwrite": lambda source, to: as_mcap(source, to, swaps=True, use_chunking=False),
    "unknown encoding": lambda source, to: as_mcap(source, to, encoding="unknown"),
    "no profile": lambda source, to: as_mcap(source, to, profile=""),
    "an empty definition": with_an_empty_definition,
    "odd folder": lambda source, to: rewritten(source, to, "SQLITE3").rename(
        to.with_name("run#2?%")
    ),
    "partly in the log": lambda source, to: cut_off_with_its_log(source, to, 1500),
    "all in the log": lambda source, to: cut_off_with_its_log(source, to, 0),
    "lyrical's split": lambda source, to: split_without_metadata(
        source, to, "{k}_drive_2026_05_30-10_00_{k:02}.db3"
    ),
    "split": split_without_metadata,
    "foxy": as_foxy,
    "ros 1": lambda source, to: as_ros1(source, to.with_suffix(".bag")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_bag_gives_the_same_output(short, tmp_path, form):
    printed = replayed(FORMS[form](short, tmp_path / "bag"), short / "config.yaml", tmp_path)
    assert (tmp_path / "out.tum").read_bytes() == (short / "reference.tum").read_bytes()
    assert "warning" not in printed


@pytest.mark.parametrize(
    "form",
    [
        "sqlite3",
        "compressed files",
        "zstd chunks",
        "lz4 chunks",
        "plain chunks",
        "fastwrite",
        "ros 1",
    ],
)
def test_a_bag_cut_off_by_a_power_loss_gives_what_is_readable(short, tmp_path, form):
    bag = FORMS[form](short, tmp_path / "bag")
    file = bag if bag.is_file() else next(bag.glob("bag*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    printed = replayed(bag, short / "config.yaml", tmp_path)
    lines, reference = (
        (path).read_text().splitlines() for path in (tmp_path / "out.tum", short / "reference.tum")
    )
    assert "damaged" in printed
    assert len(reference) / 3 < len(lines) < len(reference)
    assert lines[:-1] == reference[: len(lines) - 1]


def test_rosbag2s_own_containers_are_read_whole(data):
    for name in ("split_mcap", "split_sqlite_no_metadata", "empty"):
        with Bag(data / "user_bags" / "rosbag2" / name) as bag:
            stamps = [time for _, time, _ in bag.messages(bag.topics)]
        assert len(stamps) == sum(topic.count for topic in bag.topics.values())
        assert (stamps == sorted(stamps), bool(stamps), bag.warnings) == (True, name != "empty", [])


def test_headers_on_another_clock_than_the_bag_are_followed(short, tmp_path):
    slow_wall = rewritten(
        short, tmp_path / "bag", "MCAP", retime=lambda time: at(10**7) + 2 * (time - at(0))
    )
    assert "follows them" in replayed(slow_wall, short / "config.yaml", tmp_path)
    assert tum_error(tmp_path / "out.tum", short / "truth.tum") < 0.4


def test_reading_a_log_leaves_the_bag_as_it_was(short, tmp_path):
    folder = cut_off_with_its_log(short, tmp_path / "bag", 1500)
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    replayed(folder, short / "config.yaml", tmp_path)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize("compression", ["NONE", "ZSTD", "LZ4"])
def test_a_bad_chunk_costs_only_its_own_messages_and_is_said(short, tmp_path, compression):
    path = as_mcap(short, tmp_path / "bag", compression)
    with path.open("rb") as file:
        chunks = mcap_reader.make_reader(file).get_summary().chunk_indexes
    data, place = bytearray(path.read_bytes()), chunks[3].chunk_start_offset + 500
    data[place : place + 8] = b"12345678"
    path.write_bytes(data)
    with Bag(path) as bag:
        count, listed = (
            len(list(bag.messages(bag.topics))),
            sum(t.count for t in bag.topics.values()),
        )
    assert listed - 2 * listed / len(chunks) < count < listed
    assert f"only {count} of its {listed} messages" in bag.warnings[-1]


def test_fewer_messages_than_the_metadata_lists_is_said(short, tmp_path):
    folder = rewritten(short, tmp_path / "bag", "SQLITE3")
    with contextlib.closing(sqlite3.connect(next(folder.glob("*.db3")))) as database, database:
        listed = database.execute("SELECT count(*) FROM messages").fetchone()[0]
        database.execute("DELETE FROM messages WHERE id > 1000")
    assert f"lists {listed} messages, and holds 1000" in replayed(
        folder, short / "config.yaml", tmp_path
    )


def test_two_recordings_in_one_folder_are_not_joined(short, tmp_path):
    for name in ("0_monday_2026_05_30-10_00_00", "0_friday_2026_06_03-10_00_00"):
        as_mcap(short, tmp_path / name)
    assert (
        "several bags (friday, monday)" in command("init", tmp_path, "-o", tmp_path / "c.yaml")[1]
    )


def test_a_player_publishes_its_clock_only_if_the_stamps_are_on_it(short, tmp_path):
    assert time_source(short) == (True, "", "")
    simulated = rewritten(short, tmp_path / "sim", "SQLITE3", retime=lambda time: time + 10**16)
    assert time_source(simulated) == (False, "/imu/data", "sensor_msgs/msg/Imu")
    with rosbag2.Writer(tmp_path / "clocked", version=8) as writer:
        clock = writer.add_connection(
            "/clock", "rosgraph_msgs/msg/Clock", typestore=standard_types()
        )
        writer.write(clock, at(0), b"\0\1\0\0" + bytes(8))
    assert time_source(tmp_path / "clocked") == (False, "", "")
