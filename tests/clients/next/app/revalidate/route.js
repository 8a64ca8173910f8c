import { revalidateTag } from "next/cache";

export function POST() {
  revalidateTag("all");
  return new Response("done");
}
