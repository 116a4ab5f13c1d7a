// Connects to every database, which finds the extensions that need a package.

/** @param {import('./cluster.mjs').Cluster} cluster */
export default async function connectAll(cluster) {
  for (const database of cluster.databases) await cluster.connect(database)
}
