/* context.c: listing and selecting metadata contexts. */
#include "base/bytes.h"
#include "base/text.h"
#include "frontend/nbd/option.h"

#define BITMAP_PREFIX "qemu:dirty-bitmap:"
#define MOST_BITMAPS_LISTED 100

/* `queries` points at the count of queries. In a list, a query may also be a prefix of a name. */
static bool is_asked_for(struct option queries, const char *name)
{
    bool is_list = queries.type == NBD_OPT_LIST_META_CONTEXT;
    uint32_t count = get_be32(take(&queries, 4));
    bool matches = is_list && !count;

    for (; count && !matches; count--) {
        struct string query = take_string(&queries);
        bool is_prefix = query.length && query.length < strlen(name) &&
                         query.bytes[query.length - 1] == ':' &&
                         memcmp(query.bytes, name, query.length) == 0;

        matches = string_is(query, name) || (is_list && is_prefix);
    }
    return matches;
}

static void offer(const struct option *queries, const char *mark)
{
    struct contexts *contexts = &queries->connection->contexts;
    bool is_list = queries->type == NBD_OPT_LIST_META_CONTEXT;
    AUTO_FREE char *name =
        must_format("%s%s", mark ? BITMAP_PREFIX : NBD_ALLOCATION_CONTEXT, mark ? mark : "");
    uint8_t id[4];

    if (is_asked_for(*queries, name) && (is_list || contexts->count < MOST_CONTEXTS)) {
        if (!is_list)
            text_assign(&contexts->marks[contexts->count++], mark);
        reply(queries, NBD_REP_META_CONTEXT, id,
              put_be32(id, is_list ? 0 : (uint32_t)contexts->count), name);
    }
}

/* Each of a volume's N snapshots has N bitmaps. A client that lists the exports, and then all
 * contexts of each, would get N * N names. The protocol lets the bare prefix stand for them. */
static void offer_bitmaps(const struct option *queries, const struct export *export)
{
    bool lists_everything = queries->connection->has_listed &&
                            queries->type == NBD_OPT_LIST_META_CONTEXT && !get_be32(queries->data);
    const char *mark;

    for (size_t i = 0; lists_everything && export_mark(export, i); i++) {
        if (i == MOST_BITMAPS_LISTED) {
            offer(queries, "");
            return;
        }
    }
    for (size_t i = 0; (mark = export_mark(export, i)); i++)
        offer(queries, mark);
}

void answer_meta_context(struct option *option)
{
    struct connection *connection = option->connection;
    bool is_list = option->type == NBD_OPT_LIST_META_CONTEXT;
    struct string name = take_string(option);
    const struct option queries = *option;

    for (uint32_t count = get_be32(take(option, 4)); count && !option->is_malformed; count--)
        take_string(option);
    if (!is_list && !connection->is_structured) {
        conclude(option, NBD_REP_ERR_INVALID, "contexts need structured replies");
        return;
    }

    struct export *export = refuse_if_malformed(option) ? NULL : find_or_refuse(option, name);
    if (!export)
        return;
    offer(&queries, NULL);
    offer_bitmaps(&queries, export);
    if (is_list) {
        conclude_with_extensions(queries, export);
        return;
    }
    text_assign(&connection->contexts.export, export->name);
    conclude(option, NBD_REP_ACK, "");
}
