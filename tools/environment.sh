# Source this from bash: it builds .venv/NAME on first use and activates it, with DDS on loopback.
#
# NAME is $SO3_ENV, one of tools/requirements/: sourced, jazzy, kilted or humble. Without it, a
# sourced ROS 2 install is used, or else the ROS 2 wheels that suit a Python on this machine.

so3_root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

so3_find_python() {
  local version candidate
  for version in "$@"; do
    for candidate in "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python; do
      "$candidate" -c 'import sys; print(sys._base_executable)' 2>/dev/null && return
    done
  done
  return 1
}

so3_build_messages() {
  local prefix=$1 work=$1/$2
  # The wheels name include folders of the machine that built them.
  find "$prefix/share" -name '*Export.cmake' -exec sed -i 's|"/opt/python/[^"]*"|""|' {} +
  rm -rf "$work"
  "$prefix/bin/python" "$so3_root/tools/interfaces.py" "$2" "$work" &&
    (
      export PATH=$prefix/bin:$PATH AMENT_PREFIX_PATH=$prefix CMAKE_PREFIX_PATH=$prefix
      cmake -S "$work" -B "$work/build" -DCMAKE_INSTALL_PREFIX="$prefix" -DBUILD_TESTING=OFF \
        -DPython3_EXECUTABLE="$prefix/bin/python" &&
        cmake --build "$work/build" --parallel 2 --target install
    )
}

so3_build() {
  local name=$1 prefix=$2 python=$3 options=() pins=()
  if [ "$name" = sourced ]; then
    # ROS's compiled modules need the NumPy that they were built with.
    options=(--system-site-packages)
    pins=("numpy==$("$python" -c 'import numpy; print(numpy.__version__)')")
    "$python" -c 'import cv2' || pins+=(opencv-python-headless)
  fi
  "$python" -m venv "${options[@]}" "$prefix" &&
    "$prefix/bin/python" -m pip install -r "$so3_root/tools/requirements/$name.txt" "${pins[@]}" &&
    "$prefix/bin/python" -m pip install --no-deps --editable "$so3_root" || return
  case $name in jazzy | kilted) so3_build_messages "$prefix" tf2_msgs ;; esac
}

so3_activate() {
  local name=${SO3_ENV:-} versions python prefix digest
  if [ -z "$name" ]; then
    if [ -n "${ROS_DISTRO:-}" ] && python3 -c 'import rclpy' 2>/dev/null; then name=sourced
    elif so3_find_python 3.12 3.11 >/dev/null; then name=jazzy
    else name=kilted; fi
  fi
  case $name in
    sourced) versions=3 ;;
    humble) versions=3.10 ;;
    jazzy) versions='3.12 3.11' ;;
    kilted) versions=3.13 ;;
    *) echo "SO3_ENV is '$name'; choose sourced, jazzy, kilted or humble." >&2; return 1 ;;
  esac
  # The wheels of one environment must not find the libraries of another.
  [ "$name" = sourced ] || unset LD_LIBRARY_PATH PYTHONPATH _ROS_WHEELS_BOOTSTRAP_COMPLETE
  prefix=$so3_root/.venv/$name
  digest=$(cd "$so3_root" && { pwd; cat setup.py tools/requirements/{common,"$name"}.txt; } | cksum)
  if [ "$(cat "$prefix/ready" 2>/dev/null)" != "$digest" ]; then
    # shellcheck disable=SC2086
    if ! python=$(so3_find_python $versions); then
      echo "The $name environment needs Python ${versions/ / or }. The ROS 2 wheels run on 3.11" \
        "to 3.13: install one of these, or source a ROS 2 install." >&2
      return 1
    fi
    echo "Setting up .venv/$name (once; a minute or two)." >&2
    rm -rf "$prefix" && mkdir -p "$prefix"
    if ! so3_build "$name" "$prefix" "$python" >"$prefix/setup.log" 2>&1; then
      tail -n 20 "$prefix/setup.log" >&2
      echo "Set-up failed; see $prefix/setup.log. It needs venv, make and a C++ compiler." >&2
      return 1
    fi
    echo "$digest" >"$prefix/ready"
  fi
  export PATH=$prefix/bin:$PATH SO3_ENV=$name
  case $name in jazzy | kilted) export AMENT_PREFIX_PATH=$prefix ;; esac
  if [ "${ROS_DISTRO:-}" = humble ]; then export ROS_LOCALHOST_ONLY=1; fi
  export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
}

so3_activate
