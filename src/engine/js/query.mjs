// Runs the user's SQL, and sends the rows of the last statement that returns any.
import { Failure, announce, emit } from './replies.mjs'
import { SqlError, copiesFromClient, run } from './wire.mjs'

const ROWS_PER_EVENT = 1000

/** @param {import('./cluster.mjs').Cluster} cluster @param {{ sql: string, database: string | null }} input */
export default async function query(cluster, { sql, database }) {
  if (copiesFromClient(sql)) throw new Failure('statement', 'COPY FROM STDIN has no input here; use INSERT')
  const pg = await cluster.connect(database ?? (await cluster.appDatabase()))
  announce('running the SQL')
  const results = await run(pg, sql).catch(async (error) => {
    if (!(error instanceof SqlError)) throw error
    await run(pg, 'ROLLBACK')
    await cluster.requireLibraries()
    throw new Failure('statement', `the SQL failed: ${error.message} (SQLSTATE ${error.code})`)
  })
  const { columns = [], rows = [], tag = '' } = results.findLast((it) => it.columns) ?? results.at(-1) ?? {}
  emit({ result: { columns, tag } })
  for (let at = 0; at < rows.length; at += ROWS_PER_EVENT) emit({ rows: rows.slice(at, at + ROWS_PER_EVENT) })
}
