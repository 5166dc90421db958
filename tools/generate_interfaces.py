"""Generate the interface packages that have no wheel, into the active virtual environment.

They are made from their field lists, so their type hashes equal the real ones. tf2_msgs is for
the demo and the tests; the others are only for the tests of Nav2's bond and
robot_localization's services.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

PREFIX = Path(sys.prefix)
GEO_POINT = "geographic_msgs/GeoPoint"
PACKAGES = {
    "tf2_msgs": {"msg/TFMessage.msg": "geometry_msgs/TransformStamped[] transforms"},
    "bond": {
        "msg/Status.msg": "std_msgs/Header header\nstring id\nstring instance_id\nbool active\n"
        "float32 heartbeat_timeout\nfloat32 heartbeat_period"
    },
    "geographic_msgs": {
        "msg/GeoPoint.msg": "float64 latitude\nfloat64 longitude\nfloat64 altitude",
        "msg/GeoPose.msg": "GeoPoint position\ngeometry_msgs/Quaternion orientation",
    },
    "robot_localization": {
        "srv/SetPose.srv": "geometry_msgs/PoseWithCovarianceStamped pose\n---",
        "srv/ToggleFilterProcessing.srv": "bool on\n---\nbool status",
        "srv/FromLL.srv": f"{GEO_POINT} ll_point\n---\ngeometry_msgs/Point map_point",
        "srv/FromLLArray.srv": f"{GEO_POINT}[] ll_points\n---\ngeometry_msgs/Point[] map_points",
        "srv/ToLL.srv": f"geometry_msgs/Point map_point\n---\n{GEO_POINT} ll_point",
        "srv/SetDatum.srv": "geographic_msgs/GeoPose geo_pose\n---",
        "srv/SetUTMZone.srv": "string utm_zone\n---",
    },
}

MANIFEST = """<package format="3">
  <name>{name}</name><version>0.0.0</version><description>For tests.</description>
  <maintainer email="maintainers@kf-estimator.example">kf_estimator</maintainer>
  <license>Apache-2.0</license><member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>"""

BUILD = """cmake_minimum_required(VERSION 3.20)
project({name})
foreach(package ament_cmake rosidl_default_generators {dependencies})
  find_package(${{package}} REQUIRED)
endforeach()
# Python needs only the C type support, and that for C++ is a third of the build.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "_cpp:")
rosidl_generate_interfaces({name} {files} DEPENDENCIES {dependencies})
ament_package()"""


def point_exports_at_this_python():
    """The wheels' CMake files name include folders of the machine that built them."""
    folders = {
        r"/opt/python/[^/]+/include/python3\.\d+": sysconfig.get_path("include"),
        r"/opt/python/[^/]+/lib/python3\.\d+/site-packages/numpy/_?core/include": np.get_include(),
    }
    for path in (PREFIX / "share").rglob("*.cmake"):
        text = original = path.read_text(errors="surrogateescape")
        for pattern, folder in folders.items():
            text = re.sub(pattern, folder, text)
        if text != original:
            path.write_text(text, errors="surrogateescape")


def generate(name, files):
    dependencies = " ".join(sorted(set(re.findall(r"(\w+)/", " ".join(files.values())))))
    values = {"name": name, "dependencies": dependencies, "files": " ".join(files)}
    texts = {
        **files,
        "package.xml": MANIFEST.format(**values),
        "CMakeLists.txt": BUILD.format(**values),
    }
    path = f"{PREFIX / 'bin'}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "AMENT_PREFIX_PATH": str(PREFIX), "PATH": path}
    with tempfile.TemporaryDirectory() as folder:
        for file, text in texts.items():
            Path(folder, file).parent.mkdir(exist_ok=True)
            Path(folder, file).write_text(text + "\n")
        options = [f"-DCMAKE_{key}={PREFIX}" for key in ("PREFIX_PATH", "INSTALL_PREFIX")]
        options += [f"-DPython3_EXECUTABLE={sys.executable}", "-DBUILD_TESTING=OFF"]
        for arguments in (
            ["-B", "build", *options],
            ["--build", "build", "-j", str(os.cpu_count()), "-t", "install"],
        ):
            done = subprocess.run(
                ["cmake", *arguments], cwd=folder, env=environment, capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(
                    f"{done.stdout}{done.stderr}\ngenerating {name} failed; it needs g++ and make"
                )


if __name__ == "__main__":
    for package in sys.argv[1:]:
        if not (PREFIX / "share" / package / "package.xml").exists():
            print(f"generating {package}", flush=True)
            point_exports_at_this_python()
            generate(package, PACKAGES[package])
