"""Bytes through the pipeline, without a node."""

from kf_estimator import Transform, make_settings
from kf_estimator.messages import encoding
from kf_estimator.messages.pipeline import Pipeline


def test_an_invalid_transform_is_named_and_the_others_of_its_message_are_kept():
    pipeline = Pipeline(make_settings({"sensors": {"gyro": {"type": "imu", "topic": "imu"}}}))
    mounts = {"camera": Transform(rotation=(0, 0, 0, 0)), "imu": Transform((1.0, 0.0, 0.0))}
    data = encoding.transforms([("base_link", *mount, 1) for mount in mounts.items()])
    pipeline.receive_transforms(data, is_static=True)
    assert pipeline.estimator.frames.lookup("base_link", "imu", 0) == mounts["imu"]
    assert "base_link->camera is not a valid transform" in str(pipeline.estimator.health())
