import Image from 'next/image'

export default function Home() {
  return (
    <main>
      <h1>Welcome</h1>
      <Image src="/picture.png" alt="A picture" width={320} height={240} />
    </main>
  )
}
