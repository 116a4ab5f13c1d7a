// Booting has told the version of Postgres already.

/** @param {import('./cluster.mjs').Cluster} cluster */
export default function version(cluster) {
  return cluster.close()
}
