# A tag such as v0.2.0 builds, tries and publishes a release. Started by hand, it does all but publish.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  version:
    runs-on: ubuntu-24.04
    outputs:
      registry: ${{ steps.names.outputs.registry }}
    steps:
      - uses: actions/checkout@v6
      - run: deploy/release/version "$TAG"
        env:
          TAG: ${{ github.ref_type == 'tag' && github.ref_name || '' }}
      - id: names
        run: echo "registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}" >>"$GITHUB_OUTPUT"

  program:
    needs: version
    strategy:
      matrix:
        include:
          - { platform: linux-x64, runner: ubuntu-24.04 }
          - { platform: linux-arm64, runner: ubuntu-24.04-arm }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      PLATFORM: ${{ matrix.platform }}
      RUSTUP_TOOLCHAIN: "1.95"
      MACOSX_DEPLOYMENT_TARGET: "11.0"
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: deploy/release/build "$RUNNER_TEMP/archiver"
      - name: Run it with no C library
        if: runner.os == 'Linux'
        run: sudo env "PATH=$PATH" tests/release/standalone "$RUNNER_TEMP/archiver"
      - run: deploy/release/package "$RUNNER_TEMP/archiver" "$PLATFORM" dist
      - name: Run it as npm installs it
        run: |
          npm install --prefix "$RUNNER_TEMP/app" --ignore-scripts "$PWD"/dist/npm/*.tgz
          tests/release/round-trip "$RUNNER_TEMP/app/node_modules/.bin/archiver"
      - name: Keep one copy of the launcher
        if: matrix.platform != 'linux-x64'
        run: rm dist/npm/cold-archiver-[0-9]*.tgz
      - uses: actions/upload-artifact@v7
        with:
          name: part-${{ matrix.platform }}
          path: dist

  images:
    needs: version
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - run: deploy/release/images dist
      - uses: actions/upload-artifact@v7
        with:
          name: part-images-${{ matrix.runner }}
          path: dist

  assemble:
    needs: [version, program, images]
    runs-on: ubuntu-24.04
    env:
      REGISTRY: ${{ needs.version.outputs.registry }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/download-artifact@v8
        with:
          pattern: part-*
          merge-multiple: true
          path: dist
      - run: deploy/release/assemble dist "$REGISTRY/cold-archiver"
      - uses: actions/upload-artifact@v7
        with:
          name: release
          path: dist

  publish:
    if: github.event_name == 'push'
    needs: [version, assemble]
    runs-on: ubuntu-24.04
    environment: release
    permissions:
      contents: write
      packages: write
    env:
      REGISTRY: ${{ needs.version.outputs.registry }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-node@v6
        with:
          node-version: 24
          registry-url: https://registry.npmjs.org
      - uses: actions/download-artifact@v8
        with:
          name: release
          path: dist
      - name: Log in to the container registry
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
        env:
          TOKEN: ${{ github.token }}
      - run: deploy/release/publish dist images "$REGISTRY/cold-archiver"
      - run: deploy/release/publish dist chart "oci://$REGISTRY/charts"
      - run: deploy/release/publish dist npm
        env:
          NODE_AUTH_TOKEN: ${{ secrets.NPM_TOKEN }}
      - run: deploy/release/publish dist github
        env:
          GH_TOKEN: ${{ github.token }}
