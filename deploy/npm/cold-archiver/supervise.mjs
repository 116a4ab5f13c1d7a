// Runs the program as a child that gets each signal once, and ends as the child ends.
//
// The child stays in our process group, so that it can read the terminal and job control works. A signal to the group,
// such as a Ctrl-C, thus reaches it without us, and only one that was sent to us alone must be passed on.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { constants } from 'node:os'

/** @type {NodeJS.Signals[]} */
const SIGNALS = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2']
/** A parent in our group, such as npm, repeats the group's signal to us within this time. */
const REPEAT_MILLISECONDS = 1000

/** @param {string} binary @param {string[]} args @returns {Promise<never>} */
export async function supervise(binary, args) {
  let stopProbe = startProbe()
  /** @type {Map<NodeJS.Signals, number>} */
  const lastSentToGroup = new Map()
  let queue = Promise.resolve()

  /** @param {NodeJS.Signals} signal */
  function forward(signal) {
    const [receivedAt, probeKilledBy] = [performance.now(), stopProbe()]
    stopProbe = startProbe()
    queue = queue.then(async () => {
      // Signals that wait together arrive in any order, so the probe may have died of one that is yet to come.
      const sentToGroup = await probeKilledBy
      if (sentToGroup) lastSentToGroup.set(sentToGroup, receivedAt)
      if (receivedAt - (lastSentToGroup.get(signal) ?? -Infinity) > REPEAT_MILLISECONDS) child.kill(signal)
    })
  }

  for (const signal of SIGNALS) process.on(signal, forward)
  const child = spawn(binary, args, { stdio: 'inherit' })
  const [code, signal] = /** @type {[number, null] | [null, NodeJS.Signals]} */ (await once(child, 'exit'))
  if (signal === null) process.exit(code)

  process.removeAllListeners(signal)
  process.kill(process.pid, signal)
  // PID 1 survives that, and Node ignores SIGPIPE. This is the code that a shell would report.
  process.exit(128 + constants.signals[signal])
}

/**
 * Node does not tell whom a signal was sent to, so an idle `cat` stands in the group: it dies only of the group's
 * signals. Where it cannot be started, every signal counts as ours alone.
 * @returns {() => Promise<NodeJS.Signals | null>} Ends it, and gives the signal that had killed it, if any.
 */
function startProbe() {
  const probe = spawn('cat', { stdio: ['pipe', 'ignore', 'ignore'] })
  const killedBy = once(probe, 'exit').then(([, signal]) => signal, () => null)
  return () => {
    probe.stdin?.destroy()
    return killedBy
  }
}
