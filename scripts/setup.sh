# Sourced by the other scripts, from the top of the clone. Installs only what is missing.

SYSTEM_PACKAGES="xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libfontconfig1
  fonts-dejavu-core libdbus-1-3 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0
  libxcb-keysyms1 libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xfixes0 libxcb-xinerama0"

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

is_installed() {
  dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'
}

install_system_packages() {
  command -v apt-get >/dev/null || return 0
  local package missing=()
  for package in $SYSTEM_PACKAGES; do
    is_installed "$package" || missing+=("$package")
  done
  is_installed libglib2.0-0 || is_installed libglib2.0-0t64 || missing+=(libglib2.0-0)
  "$PYTHON" -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
  [ ${#missing[@]} = 0 ] && return 0
  echo "Installing ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}

# set_up EXTRA: make .venv hold the project with that extra, and put it on the PATH.
set_up() {
  PYTHON=${PYTHON:-python3}
  if ! "$PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "Python 3.11 or newer is needed. Name one in PYTHON, as in PYTHON=python3.12." >&2
    exit 1
  fi
  install_system_packages
  [ -x .venv/bin/pip ] || "$PYTHON" -m venv .venv
  if ! cmp -s pyproject.toml ".venv/installed-$1"; then
    .venv/bin/python -m pip install --quiet --no-compile --editable ".[$1]"
    cp pyproject.toml ".venv/installed-$1"
  fi
  export PATH="$PWD/.venv/bin:$PATH"
}

# napari needs real OpenGL, which Qt's offscreen platform lacks; Xvfb with Mesa has it.
on_virtual_screen() {
  env -u WAYLAND_DISPLAY QT_QPA_PLATFORM=xcb xvfb-run -a -s '-screen 0 1600x1000x24' "$@"
}
