// Folds the WAL into the tables, and shuts down cleanly.
import { announce } from './replies.mjs'

/** @param {import('./cluster.mjs').Cluster} cluster */
export default async function checkpoint(cluster) {
  announce('running CHECKPOINT')
  await cluster.pg.exec('CHECKPOINT')
  await cluster.close()
}
