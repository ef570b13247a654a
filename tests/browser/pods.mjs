// Real sidecars of one route, under a stand-in operator that gives each the same routes and names the others.

import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { createServer } from 'node:tls'
import { start } from './harness.mjs'

/** Makes a key and a certificate in `directory`. With `subjectAltName`, the authority `ca` signs the certificate. */
function certify(directory, name, subjectAltName) {
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.pem`
  const leaf = ` -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=${subjectAltName}`
  execFileSync('openssl', (subjectAltName ? request + leaf : request).split(' '), { cwd: directory, stdio: 'pipe' })
  const [certificate, key] = ['pem', 'key'].map((ending) => readFileSync(join(directory, `${name}.${ending}`), 'utf8'))
  return { certificate, key }
}

/** Starts a sidecar for each name, and gives them once each runs the route `shop` with that `spec`. */
export async function startPods(t, names, upstream, spec, env) {
  const directory = mkdtempSync(join(tmpdir(), 'pannier-pods-'))
  t.after(() => rmSync(directory, { recursive: true }))
  const authority = certify(directory, 'ca')
  const { certificate, key } = certify(directory, 'operator', 'IP:127.0.0.1')
  const operator = createServer({ cert: certificate, key })
  await once(operator.listen(0, '127.0.0.1'), 'listening')
  t.after(() => operator.close())

  const pods = []
  const streams = []
  for (const [index, name] of names.entries()) {
    const uid = `uid-${index}`
    writeFileSync(join(directory, uid), uid)
    const flags = `serve --upstream ${upstream} --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --peer-listen 127.0.0.1:0 --disk 64Mi`
    const injected = `--operator 127.0.0.1:${operator.address().port} --operator-token-file ${uid} --pod-uid ${uid}`
    const options = { cwd: directory, env: { ...env, HOSTNAME: name, PANNIER_OPERATOR_CA: authority.certificate } }
    const connected = once(operator, 'secureConnection')
    const { child, groups } = await start(t, [process.env.PANNIER, ...`${flags} ${injected}`.split(' ')], options, /peers=(\S+)\n[^]*proxy=(\S+) /)
    pods.push({ name, uid, child, address: groups[0], base: `http://${groups[1]}` })
    streams.push((await connected)[0].on('error', () => {}))
  }

  const members = pods.map(({ uid, address }) => ({ uid, address, template: '', takes_pages: false, takes_objects: false }))
  const roster = { size: pods.length, pods: Object.fromEntries(pods.map(({ uid, name }) => [uid, { name }])) }
  for (const [index, stream] of streams.entries()) {
    const { uid } = pods[index]
    const identity = { uid, ...certify(directory, uid, `DNS:${uid}.peer.pannier.internal`) }
    const routes = [{ name: 'shop', revision: '1', spec }]
    const assigned = { routes, cursor: { ledger: '', position: 0 }, replicas: { shop: members }, rosters: { shop: roster }, identity }
    stream.write(`${JSON.stringify({ assigned })}\n`)
    for await (const line of createInterface(stream)) if (JSON.parse(line).answered === 1) break
    t.after(() => stream.destroy())
  }
  return pods
}
