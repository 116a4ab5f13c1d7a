# shellcheck shell=bash
# Installs the tools that check deploy/ and helm/. Source it. Nothing here needs root.
source tests/tools.sh

# Unpacks Debian's package instead of installing it, which would start a server. The package lists are private too.
promtool_install() {
  local dir=$1 package=prometheus
  if ! command -v apt-get >/dev/null; then
    echo "promtool is not on PATH, and there is no apt-get to fetch it with; install Prometheus" >&2
    return 1
  fi
  local apt=(-qq -o "Dir::State::Lists=$dir/apt" -o "Dir::Cache=$dir/apt" -o "APT::Sandbox::User=$(id -un)"
    -o Acquire::Languages=none)
  mkdir -p "$dir/apt/partial"
  apt-get "${apt[@]}" update
  # It is a package of its own from Debian 13 on.
  if apt-cache "${apt[@]}" show promtool 2>/dev/null | grep '^Filename:' >/dev/null; then
    package=promtool
  fi
  (cd "$dir/apt" && apt-get "${apt[@]}" download "$package")
  dpkg-deb --fsys-tarfile "$dir"/apt/*.deb | tar -x -C "$dir" ./usr/bin/promtool
  rm -rf "$dir/apt"
}

install_helm() {
  conda_tool helm3 helm kubernetes-helm=3.19.0
  conda_tool helm4 helm kubernetes-helm=4.2.0
}

install_control_plane() {
  conda_tool etcd etcd etcd=3.4.16
  install_once kubernetes conda_install kubernetes-server=1.34.3 kubernetes-client=1.34.3
  local command
  for command in kube-apiserver kube-controller-manager kubectl; do
    publish "$command" "$installed/env/bin/$command"
  done
}

# The example app's packages, and what checks its types. Leaves the directory in $installed.
install_example_app() {
  local packages
  mapfile -t packages < <(sed -nE 's/^ +"(@.*)": "(.*)",?$/\1@\2/p' deploy/example-app/package.json)
  install_once example-app npm_install --ignore-scripts "${packages[@]}" typescript@7.1.2 @types/node@20.19.0
}

install_promtool() {
  mkdir -p "$tools/bin"
  if command -v promtool >/dev/null; then
    [[ $(command -v promtool) == "$tools/bin/promtool" ]] || publish promtool "$(command -v promtool)"
  else
    install_once promtool promtool_install
    publish promtool "$installed/usr/bin/promtool"
  fi
}

install_python_tools() {
  install_once deploy-python pip_install --no-compile pytest==9.2.0 pyyaml==6.0.3 types-pyyaml==6.0.12.20261113 \
    kubernetes-validate==1.37.0 check-jsonschema==0.39.0 ruff==0.17.5 mypy==2.4.1
  local command
  for command in pytest kubernetes-validate check-jsonschema ruff mypy; do
    publish "$command" env "PYTHONPATH=$installed" "$installed/bin/$command"
  done
}

# What the Dockerfile's drill target installs. Leaves the directory in $installed.
install_engine() {
  install_once image-engine npm_install --ignore-scripts \
    "@electric-sql/pglite@$(sed -n 's/^ARG PGLITE_VERSION=//p' deploy/Dockerfile)"
}
