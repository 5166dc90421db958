"""The names of what a robot has and a sensor measures."""

# Not x, y, z: ROS's parameter parser reads a bare y as a boolean.
POSITION = ("px", "py", "pz")
ORIENTATION = ("roll", "pitch", "yaw")
VELOCITY = ("vx", "vy", "vz")
ANGULAR_VELOCITY = ("vroll", "vpitch", "vyaw")
ACCELERATION = ("ax", "ay", "az")
WORLD_VELOCITY = ("world_vx", "world_vy", "world_vz")
MAGNETIC_FIELD = ("mx", "my", "mz")
SIGHTING = ("range", "bearing", "height")

POSE = POSITION + ORIENTATION
TWIST = VELOCITY + ANGULAR_VELOCITY
PLANAR = ("px", "py", "yaw", "vx", "vy", "vyaw", "ax", "ay")

GROUPS = {
    "position": POSITION,
    "orientation": ORIENTATION,
    "velocity": VELOCITY + WORLD_VELOCITY,
    "angular_velocity": ANGULAR_VELOCITY,
    "acceleration": ACCELERATION,
    "magnetic_field": MAGNETIC_FIELD,
}
GROUP_OF = {field: group for group, fields in GROUPS.items() for field in fields}
