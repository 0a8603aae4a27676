// Types for the console's scripts. Those of the API are generated from openapi/openapi.json by
// `make lint`, so a page that uses a route or a field wrongly fails there.

import type { components, paths } from "../../build/api";

type Json<T> = T extends { content: { "application/json": infer Content } } ? Content : never;
type Loose<T> = T extends object ? { [Key in keyof T]?: Loose<T[Key]> } : T;

declare global {
  function SwaggerUIBundle(options: object): void;

  type Api = components["schemas"];
  type Method = "get" | "post" | "put" | "patch" | "delete";
  type Route<M extends Method> = {
    [R in keyof paths]: paths[R] extends Record<M, object> ? R : never;
  }[keyof paths];
  type Sent<M extends Method, R extends keyof paths> = paths[R][M] extends { requestBody?: infer B }
    ? Loose<Json<NonNullable<B>>> | FormData
    : never;
  type Answer<M extends Method, R extends keyof paths> = paths[R][M] extends { responses: infer A }
    ? WithFullSpec<Json<A[keyof A & (200 | 201 | 202)]>>
    : never;
  /** Those that a route names go into its path, and the others into its query. */
  type Names = Record<string, string | number | boolean | null | undefined>;

  /** In an answer, every default is filled in. */
  type Spec = Omit<Required<Api["Spec"]>, "blocks"> & { blocks: Block[] };
  type Block = Required<Api["Block"]>;
  type WithFullSpec<T> = T extends { spec: object } ? Omit<T, "spec"> & { spec: Spec } : T;
  type Version = WithFullSpec<Api["Version"]>;
  type Dataset = Api["Dataset"];
  type Trends = Api["Trends"];
  type Numbers = (number | null)[];
  type LeftOut = Pick<Spec, "select" | "exclude_rows">;

  /** What can be put on a page. Anything false is skipped. */
  type Content = Node | string | number | false | null | undefined | Content[];
  type Attributes = Record<string, unknown>;
  type Query = Record<string, string | undefined>;
  /** A value, or a value and its text. */
  type Choice = string | number | [string | number, string];
}
