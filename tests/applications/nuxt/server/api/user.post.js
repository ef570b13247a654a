export default defineEventHandler(async (event) => {
  setCookie(event, 'session', (await readBody(event)).name)
  return sendRedirect(event, '/account', 303)
})
