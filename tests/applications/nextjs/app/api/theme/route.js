import { cookies } from 'next/headers'

export async function POST() {
  ;(await cookies()).set('theme', 'dark')
  return new Response()
}
