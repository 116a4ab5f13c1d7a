// Serves the database on loopback, to clients that know the password.
import { createHash, randomBytes, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { Failure, announce, emit, explain, fail } from './replies.mjs'
import { SharedSession, errorMessage } from './shared-session.mjs'
import { message, select } from './wire.mjs'

/** @typedef {import('node:net').Socket} Socket */

const HOST = '127.0.0.1'
const PROTOCOL_3 = 3
const ENCRYPTION_REQUESTS = [80877103, 80877104]
const [AUTHENTICATED, SEND_PASSWORD] = [0, 3]
const MAX_LOGIN_BYTES = 10_000
const MAX_MESSAGE_BYTES = 1 << 30
const LOGIN_TIMEOUT_MS = 60_000
const REPORTED_SETTINGS = `SELECT name, current_setting(name) FROM unnest(ARRAY['server_version', 'server_encoding',
  'client_encoding', 'DateStyle', 'IntervalStyle', 'TimeZone', 'integer_datetimes', 'standard_conforming_strings',
  'is_superuser', 'session_authorization']) name`

/** @param {number} value */
function int32(value) {
  const bytes = Buffer.alloc(4)
  bytes.writeInt32BE(value)
  return bytes
}

/** @param {Buffer | string} text */
const hash = (text) => createHash('sha256').update(text).digest()

/** Cuts what a client sends into messages. */
class MessageReader {
  #chunks
  #buffered = Buffer.alloc(0)

  /** @param {Socket} socket */
  constructor(socket) {
    this.#chunks = socket[Symbol.asyncIterator]()
  }

  /** Nothing, once the client is gone or sends nonsense. @param {0 | 1} typeBytes @param {number} maxBytes */
  async next(typeBytes, maxBytes) {
    if (!(await this.#fill(typeBytes + 4))) return undefined
    const length = this.#buffered.readUInt32BE(typeBytes)
    if (length < 4 || length > maxBytes || !(await this.#fill(typeBytes + length))) return undefined
    const whole = this.#buffered.subarray(0, typeBytes + length)
    this.#buffered = this.#buffered.subarray(whole.length)
    return whole
  }

  /** @param {number} wanted */
  async #fill(wanted) {
    const pieces = [this.#buffered]
    for (let have = this.#buffered.length; have < wanted; ) {
      const { value } = await this.#chunks.next().catch(() => ({ value: undefined }))
      if (!value) return false
      pieces.push(value)
      have += value.length
    }
    if (pieces.length > 1) this.#buffered = Buffer.concat(pieces)
    return true
  }
}

/**
 * Whether the client may go on. Until then, nothing that it sends reaches Postgres.
 * @param {Socket} socket
 * @param {MessageReader} reader
 * @param {{ password: string, database: string }} expected
 */
async function logIn(socket, reader, { password, database }) {
  const refuse = (/** @type {string} */ code, /** @type {string} */ why) => {
    socket.write(errorMessage('FATAL', code, why))
    return false
  }
  let startup = await reader.next(0, MAX_LOGIN_BYTES)
  while (startup?.length === 8 && ENCRYPTION_REQUESTS.includes(startup.readUInt32BE(4))) {
    socket.write('N')
    startup = await reader.next(0, MAX_LOGIN_BYTES)
  }
  if (!startup || startup.length < 8 || startup.readUInt16BE(4) !== PROTOCOL_3) return false
  const words = startup.toString('utf8', 8).split('\0')
  const parameters = new Map(words.flatMap((word, at) => (at % 2 === 0 ? [[word, words[at + 1]]] : [])))
  const extensions = [...parameters.keys()].filter((name) => name.startsWith('_pq_.'))
  if (startup.readUInt16BE(6) > 0 || extensions.length > 0) {
    socket.write(message('v', int32(PROTOCOL_3 << 16), int32(extensions.length), ...extensions.map((it) => `${it}\0`)))
  }

  socket.write(message('R', int32(SEND_PASSWORD)))
  const answer = await reader.next(1, MAX_LOGIN_BYTES)
  if (!answer) return false
  if (!timingSafeEqual(hash(answer), hash(message('p', password, '\0')))) {
    return refuse('28P01', 'password authentication failed; the password is in the URL that `archiver open` printed')
  }
  if ((parameters.get('database') || parameters.get('user')) !== database) {
    return refuse('3D000', `only the database ${database} is served; \`archiver open --database NAME\` serves another`)
  }
  return true
}

/** @param {import('./cluster.mjs').Cluster} cluster @param {{ port: number, database: string | null }} input */
export default async function open(cluster, input) {
  const database = input.database ?? (await cluster.appDatabase())
  const pg = await cluster.connect(database)
  const settings = (await select(pg, REPORTED_SETTINGS)).map(([name, value]) => message('S', `${name}\0${value}\0`))
  const welcome = [message('R', int32(AUTHENTICATED)), ...settings, message('K', randomBytes(8)), message('Z', 'I')]
  const [password, session] = [randomBytes(16).toString('hex'), new SharedSession(pg)]

  /** @param {Socket} socket */
  async function serve(socket) {
    const reader = new MessageReader(socket)
    socket.on('error', () => socket.destroy()).setTimeout(LOGIN_TIMEOUT_MS, () => socket.destroy())
    if (await logIn(socket, reader, { password, database })) {
      socket.setTimeout(0).write(Buffer.concat(welcome))
      await session.serve(() => reader.next(1, MAX_MESSAGE_BYTES), (bytes) => socket.write(bytes))
    }
    socket.end(() => socket.destroy())
  }

  const server = createServer({ noDelay: true }, (socket) => serve(socket).catch(fail))
  await once(server.listen(input.port, HOST), 'listening').catch((error) => {
    throw new Failure('usage', `cannot listen on port ${input.port} (${explain(error)}); without --port, a free one is taken`)
  })
  const { port } = /** @type {import('node:net').AddressInfo} */ (server.address())
  announce('serving the database')
  emit({ url: `postgresql://postgres:${password}@${HOST}:${port}/${encodeURIComponent(database)}` })
  await once(server, 'close')
}
