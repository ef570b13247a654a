import { cookies } from 'next/headers'
import { Suspense } from 'react'

/** The test holds this back until it has seen the rest of the page. */
async function Orders({ name }) {
  await fetch(`${process.env.GATE}/${name}`)
  return <p>Two orders for {name}</p>
}

export default async function Page() {
  const name = (await cookies()).get('session')?.value
  return (
    <main>
      <h1>Orders of {name}</h1>
      <Suspense fallback="Loading">
        <Orders name={name} />
      </Suspense>
    </main>
  )
}
