// An app on zeropg. Each line of input is `{sql, way}`, and each line of output `{rows, warnings, error, commitSeq}`.
import { createInterface } from 'node:readline'
import { ZeroPG } from '@zeropg/objectstore-fs'
import { DirStore } from './dir-store.mjs'

// Only PGlite before 0.5 has pgvector in its own package.
const { vector } = await import('@electric-sql/pglite/vector').catch(() => ({}))
const db = await ZeroPG.open({ store: new DirStore(process.argv[2]), leaseTtlMs: 3_600_000, extensions: vector && { vector } })

for await (const line of createInterface({ input: process.stdin })) {
  const { sql, way } = JSON.parse(line)
  const answer = { warnings: [] }
  const onNotice = (notice) => notice.severity === 'WARNING' && answer.warnings.push(notice.message)
  try {
    const results = way === 'transaction' ? await db.transaction((tx) => tx.exec(sql, { onNotice })) : await db.raw.exec(sql)
    answer.rows = results.findLast((it) => it.fields.length > 0)?.rows ?? []
  } catch (error) {
    answer.error = error.message
    await db.raw.exec('ROLLBACK')
  }
  if (way === 'write') db.markDirty()
  await db.flush()
  const { commitSeq } = db.currentManifest
  console.log(JSON.stringify({ ...answer, commitSeq }))
}
process.exit(0)
