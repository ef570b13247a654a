import { cookies } from 'next/headers'

// Next.js sends a route handler's answer without Cache-Control.
export async function GET() {
  return Response.json({ name: (await cookies()).get('session')?.value ?? 'stranger' })
}
