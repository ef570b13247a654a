import { revalidatePath } from 'next/cache'
import { cookies } from 'next/headers'

async function logIn(form) {
  'use server'
  ;(await cookies()).set('session', form.get('name'))
}

async function editProduct() {
  'use server'
  revalidatePath('/products/1')
}

export default async function Account() {
  const name = (await cookies()).get('session')?.value
  return (
    <form action={logIn}>
      <h1>Hello, {name ?? 'stranger'}</h1>
      <input name="name" aria-label="Name" />
      <button>Log in</button>
      <button formAction={editProduct}>Edit the product</button>
    </form>
  )
}
