// A zeropg app that counts visits: POST adds one, and any request answers with the total.
import { createServer } from 'node:http'
import { GcsBlobStore, R2BlobStore } from '@zeropg/blobstore'
import { ZeroPG } from '@zeropg/objectstore-fs'

/** @param {string} name */
function required(name) {
  const value = process.env[name]
  if (!value) throw new Error(`set ${name}`)
  return value
}

/** The archiver's own setting names the bucket, so the two cannot disagree. */
function openStore() {
  const { protocol, host, pathname } = new URL(required('ARCHIVER_PRIMARY'))
  const place = { bucket: host, prefix: pathname.slice(1) }
  if (protocol === 'gs:') return new GcsBlobStore(place)
  return new R2BlobStore({
    ...place,
    endpoint: required('AWS_ENDPOINT_URL_S3'),
    region: process.env.AWS_REGION,
    accessKeyId: required('AWS_ACCESS_KEY_ID'),
    secretAccessKey: required('AWS_SECRET_ACCESS_KEY'),
  })
}

// During a deploy the last instance may still hold the lease, which runs out after 30 s.
const db = await ZeroPG.open({ store: openStore(), acquireTimeoutMs: 60_000 })
await db.exec('CREATE TABLE IF NOT EXISTS visits (at timestamptz DEFAULT now())')

const server = createServer(async (request, response) => {
  try {
    if (request.method === 'POST') await db.exec('INSERT INTO visits DEFAULT VALUES')
    const { rows } = await db.query('SELECT count(*) AS visits FROM visits')
    response.end(JSON.stringify(rows[0]))
  } catch (error) {
    console.error(error)
    response.writeHead(500).end()
  }
})

async function stop() {
  await new Promise((closed) => server.close(closed))
  await db.flush()
  db.markDirty() // or zeropg leaves out a write that came during its last commit
  await db.close()
  process.exit(0)
}

process.once('SIGTERM', stop).once('SIGINT', stop)
server.listen(Number(process.env.PORT ?? 8080), process.env.HOST ?? '0.0.0.0')
