// What a program usually takes from the host's C library must work without one. `standalone` beside this file runs it.
import assert from 'node:assert/strict'
import { execFile, execFileSync } from 'node:child_process'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:https'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { test } from 'node:test'
import { promisify } from 'node:util'

const { ARCHIVER, EMULATOR } = process.env
const CHROOT = execFileSync('sh', ['-c', 'command -v chroot'], { encoding: 'utf8' }).trim()
const ENV = { AWS_ACCESS_KEY_ID: 'test', AWS_SECRET_ACCESS_KEY: 'test', AWS_REGION: 'us-east-1', AWS_EC2_METADATA_DISABLED: 'true' }
const HOST = 'store.test'
/** Where Alpine and Debian keep their certificate authorities, and where Red Hat does. */
const BUNDLES = ['etc/ssl/certs/ca-certificates.crt', 'etc/pki/tls/certs/ca-bundle.crt']

/**
 * A root with only the program, the example and `files` in it.
 * @param {import('node:test').TestContext} t @param {Record<string, string>} files
 */
function newRoot(t, files = {}) {
  const root = mkdtempSync(join(tmpdir(), 'standalone-'))
  t.after(() => rmSync(root, { recursive: true }))
  cpSync(ARCHIVER, join(root, 'archiver'))
  if (EMULATOR) cpSync(EMULATOR, join(root, 'emulator'), { dereference: true })
  cpSync(new URL('../../examples/primary', import.meta.url), join(root, 'primary'), { recursive: true })
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, path)), { recursive: true })
    writeFileSync(join(root, path), text)
  }
  const program = EMULATOR ? ['/emulator', '/archiver'] : ['/archiver']
  /** @param {string[]} args */
  const archiver = (...args) => promisify(execFile)(CHROOT, [root, ...program, ...args], { env: ENV })
  return { root, archiver }
}

/** An empty S3 bucket behind TLS. */
async function startStore() {
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=store -keyout - -out -
    -addext subjectAltName=DNS:${HOST} -addext basicConstraints=critical,CA:FALSE`
  const pem = execFileSync('openssl', request.split(/\s+/), { encoding: 'utf8', stdio: 'pipe' })
  const server = createServer({ key: pem, cert: pem }, ({ url }, response) => {
    if (url.includes('list-type')) response.end('<ListBucketResult/>')
    else response.writeHead(404).end('<Error><Code>NoSuchKey</Code></Error>')
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  const list = ['list', '--secondary', 's3://cold', '--secondary-endpoint', `https://${HOST}:${server.address().port}`]
  return { list, certificate: pem.slice(pem.indexOf('-----BEGIN CERTIFICATE')) }
}

/** A name server that gives 127.0.0.1 for every name. Returns the names that it is asked for. @param {import('node:test').TestContext} t */
async function startNameServer(t) {
  const [HEADER_BYTES, TYPE_A] = [12, 1]
  // A pointer to the question's name, type A, class IN, 60 seconds to live, and four bytes of address.
  const ANSWER = Buffer.from('c00c 0001 0001 0000003c 0004 7f000001'.replaceAll(' ', ''), 'hex')
  const names = new Set()
  const socket = createSocket('udp4', (query, peer) => {
    const nameEnd = query.indexOf(0, HEADER_BYTES)
    names.add(query.toString('latin1', HEADER_BYTES + 1, nameEnd).replace(/[^a-z]/g, '.'))
    const answers = query.readUInt16BE(nameEnd + 1) === TYPE_A ? [ANSWER] : []
    const header = Buffer.from([query[0], query[1], 0x81, 0x80, 0, 1, 0, answers.length, 0, 0, 0, 0])
    socket.send([header, query.subarray(HEADER_BYTES, nameEnd + 5), ...answers], peer.port, peer.address)
  })
  await once(socket.bind(53, '127.0.0.2'), 'listening')
  t.after(() => socket.close())
  return names
}

const { list, certificate } = await startStore()

test('it backs up, verifies and restores', async (t) => {
  const { root, archiver } = newRoot(t)
  await archiver('backup-once', '--primary', '/primary', '--secondary', '/cold')
  assert.match((await archiver('verify', '--secondary', '/cold')).stdout, /sound/)
  await archiver('restore', '--secondary', '/cold', '--latest', '--into', '/restored')
  assert(existsSync(join(root, 'restored/PG_VERSION')))
})

for (const bundle of BUNDLES) {
  test(`it finds a host in /etc/hosts, and trusts /${bundle}`, async (t) => {
    await newRoot(t, { 'etc/hosts': `127.0.0.1 ${HOST}\n`, [bundle]: certificate }).archiver(...list)
  })
}

test('with no certificate authorities, it says to install them', async (t) => {
  const { archiver } = newRoot(t, { 'etc/hosts': `127.0.0.1 ${HOST}\n` })
  await assert.rejects(archiver(...list), /install the system's certificate authorities/)
})

for (const [name, files] of Object.entries({
  'with no nsswitch.conf': {},
  "whichever of the host's modules nsswitch.conf names": { 'etc/nsswitch.conf': 'hosts: mymachines resolve myhostname\n' },
})) {
  test(`it finds a host through DNS, ${name}`, async (t) => {
    const names = await startNameServer(t)
    await newRoot(t, { 'etc/resolv.conf': 'nameserver 127.0.0.2\n', [BUNDLES[0]]: certificate, ...files }).archiver(...list)
    assert.deepEqual([...names], [HOST])
  })
}

test('without HOME, it takes the home directory from /etc/passwd, and from no module', async (t) => {
  const passwd = 'root:x:0:0::/home/app:/bin/sh\n'
  const { root, archiver } = newRoot(t, { 'etc/passwd': passwd, 'etc/nsswitch.conf': 'passwd: sss systemd\n', 'home/app/.profile': '' })
  await archiver('backup-once', '--primary', '/primary', '--secondary', '~/cold')
  assert(existsSync(join(root, 'home/app/cold/backups/index.json')))
})

test('it knows the time zones', async (t) => {
  const daemon = newRoot(t).archiver('run', '--primary=/primary', '--secondary=/cold', '--schedule=0 3 * * *', '--time-zone=Asia/Tokyo')
  for await (const line of createInterface({ input: daemon.child.stderr })) {
    if (line.includes('next runs')) daemon.child.kill('SIGTERM')
  }
  assert.match((await daemon).stderr, /next runs: \S+ 03:00:00 JST/)
})
