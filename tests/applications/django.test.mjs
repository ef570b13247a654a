// Django under Gunicorn, behind its preset.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { test } from 'node:test'
import { NUMBERS, assertFilesHit, assertKeptApart, assertMixHits, playMix } from './checks.mjs'
import { client } from './client.mjs'
import { launch, start, visitor } from './harness.mjs'
import { manualRoute, presetRoute, publish, scratch } from './site.mjs'

async function startApplication(t) {
  const env = { SITE_DATA: scratch(), DJANGO_SETTINGS_MODULE: 'settings', DJANGO_SUPERUSER_PASSWORD: 'password' }
  const [python, options] = [process.env.PYTHON, { cwd: `${import.meta.dirname}/django`, env }]
  const users = ['ann', 'bob'].map((name) => `createsuperuser --no-input --username ${name} --email ${name}@example.com`)
  for (const line of ['migrate', 'collectstatic', ...users]) execFileSync(python, ['-m', 'django', ...line.split(' ')], options)
  const gunicorn = '-m gunicorn --bind 127.0.0.1:0 --threads 4 django.core.wsgi:get_wsgi_application()'.split(' ')
  const log = `${env.SITE_DATA}/requests`
  const logging = ['--access-logfile', log, '--access-logformat', '%(r)s']
  const { address } = await start(t, [python, ...gunicorn, ...logging], options, /Listening at: (\S+) /)
  return { address, log }
}

/** Posts a form with the CSRF token of the contact page. */
async function submit(user, path, fields) {
  const [, csrfmiddlewaretoken] = (await user.get('/contact/')).text.match(/csrfmiddlewaretoken" value="(\w+)/)
  assert.equal((await user.post(path, { ...fields, csrfmiddlewaretoken })).status, 302)
}

/** The mix on the articles under a prefix. Some visitors have been to a form. */
const articles = (prefix) => ({
  page: (number) => [`${prefix}/articles/${number}/`, `Article ${number}, stranger`],
  async getSiteCookies(visitor) {
    await visitor.get('/contact/')
    assert.ok(visitor.hasCookie(/^csrftoken$/))
  },
})

test('Django', { timeout: 300_000 }, async (t) => {
  const application = await startApplication(t)
  const [site, browser] = [await publish(t, application, presetRoute('django')), await launch(t)]
  const [ann, bob, eve] = await Promise.all(['ann', 'bob', 'eve'].map((name) => visitor(browser, site.base, name)))
  const both = (step) => Promise.all([ann, bob].map(step))

  await t.test('the traffic mix hits', (t) => assertMixHits(t, site, articles('/en')))

  await t.test("pages that go by Accept-Language have one copy for each of the route's languages", async (t) => {
    const unlisted = await playMix(t, site, articles(''))
    const listed = await playMix(t, await publish(t, application, manualRoute('Django')), articles(''))
    assert.ok(listed.hits > unlisted.hits)
    assert.ok(listed.requests <= 2 * 2 * NUMBERS.length, 'two fetches at most, for each page in each of two languages')
  })

  await t.test('a page in a chosen language is only for those who chose it', async () => {
    const [chooser, next] = [client(site), client(site)]
    for (const user of [chooser, next]) await submit(user, '/i18n/setlang/', { language: 'de' })
    await assertKeptApart(site, chooser, ['/articles/11/', '/articles/12/'], '<html lang="de">')
    assert.ok((await next.read('/articles/11/', '<html lang="de">')).isHit)
  })

  await t.test("a logged-in user's pages are theirs alone, and their static files hit", async () => {
    const member = client(site)
    await submit(member, '/login/', { username: 'ann', password: 'password' })
    await assertKeptApart(site, member, ['/en/articles/11/', '/en/articles/12/'], ', ann<')
    await assertFilesHit(site, member, '/admin/', /^\/static\//)
  })

  await t.test('public pages hit for the next visitor', async () => {
    for (const [path, heading] of [['/', 'Welcome, stranger'], ['/about/', 'About us']]) {
      assert.deepEqual([await ann.visit(path, heading), await bob.visit(path, heading)], ['miss', 'hit'])
    }
  })

  await t.test('each gets a CSRF token and a message of their own, and public pages still hit', () =>
    both(async (user) => {
      for (let round = 0; round < 2; round++) {
        await user.visit('/contact/', 'Contact, stranger')
        await user.page.getByLabel('Name').fill(user.name)
        await user.click('Send')
        await user.page.getByText(`Thank you, ${user.name}`).waitFor()
        await user.visit('/', 'Welcome, stranger')
        assert.equal(await user.page.locator('p').count(), 0)
      }
      assert.equal(await user.visit('/about/', 'About us'), 'hit')
    }),
  )

  await t.test('two log in and upload at once', async () => {
    await both(async (user) => {
      await user.visit('/upload/', 'Log in, stranger')
      await user.page.getByLabel('Username').fill(user.name)
      await user.page.getByLabel('Password').fill('password')
      await user.click('Send')
      await user.sees(`Upload, ${user.name}`)
      const buffer = randomBytes(8 << 20)
      await user.page.getByLabel('File').setInputFiles({ name: 'file', mimeType: 'application/octet-stream', buffer })
      await user.click('Send')
      await user.page.getByText(createHash('sha256').update(buffer).digest('hex')).waitFor()
      for (let round = 0; round < 5; round++) await user.visit('/', `Welcome, ${user.name}`)
    })
    assert.deepEqual([await eve.visit('/', 'Welcome, stranger'), await eve.visit('/', 'Welcome, stranger')], ['miss', 'hit'])
    await eve.visit('/upload/', 'Log in, stranger')
  })

  await t.test('the admin shows each their own, and its files hit', async () => {
    for (const user of [ann, bob]) await user.visit('/admin/', 'Site administration')
    bob.assertHits(/static\/admin/)
    await both(async ({ page, name, visit }) => {
      await visit('/admin/auth/group/add/', 'Add group')
      await page.getByLabel('Name:').fill(`Friends of ${name}`)
      await page.locator('[name=_save]').click()
      await page.locator('.messagelist').getByText(`Friends of ${name}`).waitFor()
      assert.equal(await page.locator('#user-tools strong').textContent(), name)
    })
    await eve.page.goto('/admin/auth/group/')
    assert.match(eve.page.url(), /admin\/login/)
  })

  await t.test('logging out ends one session', async () => {
    await ann.visit('/', 'Welcome, ann')
    await ann.click('Log out')
    await ann.sees('Welcome, stranger')
    await bob.visit('/', 'Welcome, bob')
  })
  assert.deepEqual([ann, bob, eve].flatMap((user) => user.faults).filter((fault) => !fault.endsWith('favicon.ico')), [])
})
