# shellcheck shell=bash
# Native Postgres from conda-forge, for the checks that need psql or a server. Source it from the repository's root.
source tests/tools.sh

conda_install() {
  local dir=$1
  shift
  micromamba create --yes --quiet --prefix "$dir/env" --override-channels --channel conda-forge "$@"
}

install_once postgres conda_install postgresql=18
ln -sfn "$installed/env" "$tools/bin/postgres"
