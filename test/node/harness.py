"""Real nodes in processes of their own, and a real rclpy node that talks to them over DDS."""

import importlib
import os
import signal
import subprocess
import sys
import time

import rclpy
from helpers import ROOT, SECOND
from rcl_interfaces.srv import GetParameterTypes, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.serialization import serialize_message
from rosgraph_msgs.msg import Clock

from kf_estimator.config.writing import block_text
from kf_estimator.messages import names
from kf_estimator.offline import recording
from kf_estimator.ros.inbox import message_class, qos

PATIENCE = 90.0  # seconds; a first start compiles


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


class Process:
    def __init__(self, executable, arguments, log_path, environment):
        self._log_path = log_path
        program = [sys.executable, "-m", "kf_estimator.ros.main", executable]
        paths = [str(ROOT), str(log_path.parent), os.environ.get("PYTHONPATH")]
        if os.path.isabs(executable):  # an installed one, which must find its own package
            program, paths = [executable], paths[1:]
        with log_path.open("w") as log:
            self.child = subprocess.Popen(
                [*program, "--ros-args", *map(str, arguments)],
                stdout=log,
                stderr=log,
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(filter(None, paths)),
                    **environment,
                },
            )

    @property
    def log(self):
        return self._log_path.read_text()

    def stop(self):
        """Press Ctrl-C, and return the exit status."""
        if self.child.poll() is None:
            self.child.send_signal(signal.SIGINT)
        try:
            return self.child.wait(20)
        finally:
            self.child.kill()


class Bench:
    """The other side: drivers, a clock and listeners."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context)
        self.node = rclpy.create_node("bench", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._publishers, self._clients, self._probes = {}, {}, {}

    def close(self):
        for process in self.processes:
            process.stop()
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def start(
        self, parameters=None, *arguments, executable="estimator_node", wait=True, **environment
    ):
        number = len(self.processes)
        if parameters is not None:
            path = self.folder / f"parameters{number}.yaml"
            path.write_text(block_text("/**", parameters))
            arguments = ("--params-file", path, *arguments)
        process = Process(executable, arguments, self.folder / f"log{number}.txt", environment)
        self.processes.append(process)
        if wait:
            self.wait(lambda: "ready" in process.log or process.child.poll() is not None)
            assert process.child.poll() is None, process.log
        return process

    def spin(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._executor.spin_once(left)

    def wait(self, condition, meanwhile=None, patience=PATIENCE):
        end = time.monotonic() + patience
        while not (result := condition()):
            assert time.monotonic() < end, "\n".join(
                ["waited in vain", *(p.log for p in self.processes)]
            )
            if meanwhile is None:
                self._executor.spin_once(0.01)
            else:
                meanwhile()
                self.spin(0.02)
        return result

    def be_discovered(self):
        """Wait until the nodes know all endpoints made here so far; a match is seen here sooner.

        Endpoints are announced in order, so an answer to a client that is newer proves it.
        """
        for probe in self._probes.values():
            self.node.destroy_client(probe)
        self._probes = {}
        self.wait(
            lambda: len(self._other_nodes()) >= sum(p.child.poll() is None for p in self.processes)
        )
        self.be_heard()

    def be_heard(self):
        """Wait until the nodes have what was sent so far, by a request that goes the same way."""
        for name in self._other_nodes():
            if name not in self._probes:
                service = f"{name}/get_parameter_types"
                self._probes[name] = self.node.create_client(GetParameterTypes, service)
            self.wait(lambda name=name: name not in self._other_nodes() or self._answers(name))

    def _other_nodes(self):
        nodes = self.node.get_node_names_and_namespaces()
        return [f"{space.rstrip('/')}/{name}" for name, space in nodes if name != "bench"]

    def _answers(self, name):
        if not self._probes[name].wait_for_service(1.0):
            return False
        future = self._probes[name].call_async(GetParameterTypes.Request())
        self._executor.spin_until_future_complete(future, 1.0)
        return future.done()

    def listen(self, topic, kind=names.ODOMETRY, latched=False):
        """Return a list that fills with the topic's messages."""
        messages, profile = [], qos(1000, reliable=True, latched=latched)
        self.node.create_subscription(message_class(kind), topic, messages.append, profile)
        self.wait(lambda: self.node.count_publishers(self.node.resolve_topic_name(topic)))
        self.be_discovered()
        return messages

    def publisher(self, topic, kind, *, reliable=True, latched=False, listeners=1):
        if topic not in self._publishers:
            profile = qos(1000, reliable=reliable, latched=latched)
            self._publishers[topic] = self.node.create_publisher(
                message_class(kind), topic, profile
            )
            self.wait(lambda: self._publishers[topic].get_subscription_count() >= listeners)
            self.be_discovered()
        return self._publishers[topic]

    def restart_publisher(self, topic):
        self.node.destroy_publisher(self._publishers.pop(topic))

    def send(self, topic, reading):
        kind, data = recording.serialize(reading)
        self.publisher(topic, kind).publish(data)

    def send_now(self, topic, reading):
        self.publisher(topic, recording.serialize(reading)[0])
        self.send(topic, reading._replace(stamp=time.time_ns()))

    def send_mounts(self, mounts):
        self.publisher("/tf_static", names.TF, latched=True).publish(
            recording.static_transforms(mounts)
        )
        self.be_heard()

    def set_clock(self, stamp):
        message = Clock()
        message.clock.sec, message.clock.nanosec = divmod(stamp, SECOND)
        self.publisher("/clock", names.CLOCK).publish(serialize_message(message))

    def play(self, messages, outputs, period):
        """Publish (time, topic, type, bytes) in step with a clock, awaiting an output each tick."""
        for topic, kind in dict.fromkeys(message[1:3] for message in messages):
            self.publisher(topic, kind)
        tick = -(-messages[0][0] // period) * period
        self.set_clock(tick - period)
        self.spin(0.3)
        for arrival, topic, kind, data in messages:
            while tick < arrival:
                self.be_heard()  # topics are not ordered among themselves
                self.set_clock(tick)
                self.wait(lambda tick=tick: outputs and stamp_of(outputs[-1]) >= tick, patience=20)
                tick += period
            self.publisher(topic, kind).publish(data)

    def call(self, name, kind, **fields):
        if isinstance(kind, str):
            package, _, base = kind.split("/")
            kind = getattr(importlib.import_module(f"{package}.srv"), base)
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        assert self._clients[name].wait_for_service(PATIENCE), f"there is no service {name}"
        self.be_discovered()  # else the answer may be sent before the server knows where to
        future = self._clients[name].call_async(kind.Request(**fields))
        self.wait(future.done)
        return future.result()

    def set_parameter(self, key, value, node="/estimator"):
        parameters = [Parameter(key, value=value).to_parameter_msg()]
        return self.call(f"{node}/set_parameters", SetParameters, parameters=parameters).results[0]

    def status(self, diagnostics, subject):
        """Return the latest status of a sensor, or of the estimator, or None."""
        statuses = (status for array in reversed(diagnostics) for status in array.status)
        return next((status for status in statuses if status.name.endswith(f": {subject}")), None)
