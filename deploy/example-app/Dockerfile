# An app's image with the archiver as its one command. Build the archiver's own image first: see docs/deployment.md.
ARG ARCHIVER_IMAGE=cold-archiver:0.1.0
FROM ${ARCHIVER_IMAGE} AS archiver

FROM docker.io/library/node:24-trixie-slim
# The slim image has no certificate authorities but those inside Node.
COPY --from=archiver /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=archiver /usr/local/bin/archiver /usr/local/bin/
WORKDIR /app
COPY package.json ./
RUN npm install --omit=dev --no-audit --no-fund
COPY server.mjs ./
USER node
# The stores and the grace period differ by platform, and come from its ARCHIVER_ variables.
ENTRYPOINT ["archiver", "run", "--restore-if-absent", "--follow-wal", "--"]
CMD ["node", "server.mjs"]
