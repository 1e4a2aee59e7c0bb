"""The build for pip. colcon uses CMakeLists.txt, because it must generate the messages."""

from glob import glob

from setuptools import setup

SHARE = "share/bayesgame_ros"

setup(
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/bayesgame_ros"]),
        (SHARE, ["package.xml", "plugin.xml", "CMakeLists.txt", "setup.cfg"]),
        (f"{SHARE}/config", glob("config/*")),
        (f"{SHARE}/launch", glob("launch/*.py")),
        (f"{SHARE}/msg", glob("msg/*.msg")),
        (f"{SHARE}/resource", glob("resource/*")),
    ],
)
