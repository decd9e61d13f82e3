"""Finds the packages. Those in the folders beside geesim/ are installed inside it, which pyproject.toml cannot say."""

from setuptools import find_packages, setup

found = find_packages(exclude=["tests*", "build*"])
beside = {name for name in found if "." not in name} - {"geesim"}
setup(
    packages=[f"geesim.{name}" if name.partition(".")[0] in beside else name for name in found],
    package_dir={"geesim": "geesim"} | {f"geesim.{name}": name for name in beside},
)
