# shellcheck shell=bash
# Native Postgres from conda-forge, for the checks that need psql or a server. Source it from the repository's root.
source tests/tools.sh

install_once postgres conda_install postgresql=18
ln -sfn "$installed/env" "$tools/bin/postgres"
