# From the repository's root:
#   docker build -f deploy/Dockerfile -t cold-archiver:0.1.0 .
#   docker build -f deploy/Dockerfile -t cold-archiver:0.1.0-drill --target drill .

# The last two must be of one Debian release, since Node is copied from one to the other.
ARG RUST_IMAGE=docker.io/library/rust:1.95-trixie
ARG NODE_IMAGE=docker.io/library/node:24-trixie-slim
ARG BASE_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
# The program is static, so it can be copied from this image into any other.
RUN deploy/release/build /archiver && mkdir /empty

FROM ${NODE_IMAGE} AS engine
# A drill needs the Postgres major version that wrote the database, so match your app's PGlite.
ARG PGLITE_VERSION=0.5.2
RUN npm install --prefix /opt/engine --ignore-scripts --no-audit --no-fund "@electric-sql/pglite@${PGLITE_VERSION}"

FROM ${BASE_IMAGE} AS base
COPY --from=build /archiver /usr/local/bin/archiver
COPY --from=build /src/LICENSE-APACHE /src/LICENSE-MIT /src/deploy/release/NOTICE /usr/share/doc/cold-archiver/
# A new Docker volume takes its owner from the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /empty /backups
# A number, since Kubernetes cannot tell from a name that the user is not root.
USER 65532:65532
WORKDIR /
ENTRYPOINT ["/usr/local/bin/archiver"]
CMD ["--help"]

FROM base AS drill
COPY --from=engine /usr/local/bin/node /usr/local/bin/node
COPY --from=engine /opt/engine /opt/engine
ENV ARCHIVER_ENGINE_DIR=/opt/engine

# Last, so that a build with no --target gives the small image.
FROM base AS archiver
