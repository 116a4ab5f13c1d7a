// A zeropg app that adds a row to the ledger when it starts, and another when it is told to stop.
// It runs from a copy that lies beside its packages. Its argument is the durability mode.
import { R2BlobStore } from '@zeropg/blobstore'
import { ZeroPG } from '@zeropg/objectstore-fs'

const { host, pathname } = new URL(process.env.APP_BUCKET)
const store = new R2BlobStore({
  bucket: host,
  prefix: pathname.slice(1),
  endpoint: process.env.PRIMARY_AWS_ENDPOINT_URL,
  region: 'us-east-1',
  accessKeyId: process.env.PRIMARY_AWS_ACCESS_KEY_ID,
  secretAccessKey: process.env.PRIMARY_AWS_SECRET_ACCESS_KEY,
})
const db = await ZeroPG.open({ store, durability: process.argv[2], acquireTimeoutMs: 300_000 })
const note = () => db.exec("INSERT INTO ledger (amount, memo) VALUES (1, 'app')")
const { rows } = await db.query("SELECT count(*) AS notes FROM ledger WHERE memo = 'app'")
await note()

// `once`, so that a signal that is passed on twice kills it, as it does many apps.
for (const signal of ['SIGTERM', 'SIGINT']) {
  process.once(signal, async () => {
    await note()
    // zeropg forgets a write that came during a commit, as one of the `interval` mode's.
    await db.flush()
    db.markDirty()
    await db.close()
    process.exit(0)
  })
}
setInterval(() => {}, 1000)
console.error(`app: found ${rows[0].notes} notes`)
