import { draftMode } from 'next/headers'

export const generateStaticParams = () => []

export default async function Article({ params }) {
  const { isEnabled } = await draftMode()
  return <h1>{isEnabled ? 'The unpublished text.' : `Article ${(await params).id}.`}</h1>
}
