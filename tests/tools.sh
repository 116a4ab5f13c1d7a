# shellcheck shell=bash
# Installs pinned tools into a cache outside the repository. Source it; each function is a no-op once it has succeeded.
# tests/support/tools.rs looks in the same place.

tools=${COLD_ARCHIVER_TOOLS:-${XDG_CACHE_HOME:-$HOME/.cache}/cold-archiver}

# install_once NAME INSTALLER ARG...: runs `INSTALLER DIR ARG...` unless it has run with these arguments before, and
# leaves DIR in $installed.
install_once() {
  local name=$1 installer=$2
  shift 2
  installed=$tools/$name-$(printf '%s\n' "$installer" "$@" | sha256sum | cut -c1-12)
  [[ -e $installed/.ready ]] && return
  mkdir -p "$tools/bin"
  (
    flock 9
    [[ -e $installed/.ready ]] && exit
    echo "installing $name into $installed" >&2
    rm -rf "$installed"
    mkdir "$installed"
    "$installer" "$installed" "$@" >&2
    touch "$installed/.ready"
  ) 9>"$installed.lock"
}

pip_install() {
  local dir=$1 python=python3
  shift
  # Some systems ship pip but no venv, and others the reverse.
  if ! python3 -m pip --version >/dev/null 2>&1; then
    python3 -m venv "$dir/.venv"
    python=$dir/.venv/bin/python
  fi
  PIP_ROOT_USER_ACTION=ignore "$python" -m pip install --quiet --disable-pip-version-check --no-warn-conflicts \
    --target "$dir" "$@"
}

npm_install() {
  local dir=$1
  shift
  npm install --prefix "$dir" --no-audit --no-fund --loglevel=error --save-exact "$@"
}

conda_install() {
  local dir=$1
  shift
  if ! command -v micromamba >/dev/null; then
    echo "the tests need micromamba on PATH, to fetch $* from conda-forge; see docs/testing.md" >&2
    return 1
  fi
  micromamba create --yes --quiet --prefix "$dir/env" --override-channels --channel conda-forge "$@"
}

# publish COMMAND WORD...: makes $tools/bin/COMMAND run the words, followed by its own arguments.
publish() {
  local command=$tools/bin/$1
  shift
  printf '#!/usr/bin/env bash\nexec%s "$@"\n' "$(printf ' %q' "$@")" >"$command.$$"
  chmod +x "$command.$$"
  mv "$command.$$" "$command"
}

# pypi_tool COMMAND REQUIREMENT...
pypi_tool() {
  local command=$1
  shift
  install_once "$command" pip_install "$@"
  publish "$command" env "PYTHONPATH=$installed" "$installed/bin/$command"
}

# npm_tool COMMAND PACKAGE@VERSION...
npm_tool() {
  local command=$1
  shift
  install_once "$command" npm_install "$@"
  publish "$command" "$installed/node_modules/.bin/$command"
}

# conda_tool COMMAND PROGRAM PACKAGE=VERSION: makes COMMAND run that program of a package on conda-forge.
conda_tool() {
  local command=$1 program=$2
  shift 2
  install_once "$command" conda_install "$@"
  publish "$command" "$installed/env/bin/$program"
}
