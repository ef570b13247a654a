import { NextResponse } from 'next/server'

export const config = { matcher: '/members' }

export function proxy(request) {
  if (!request.cookies.has('session')) return NextResponse.redirect(new URL('/account', request.url))
}
