/* hooks.c: registers the store with the graph, and describes open stores for checking an edit. */

#include "store/store.h"

static int handle_unverified(struct viola_node *node, const struct viola_request *request)
{
    return op_changes_data(request->op)
               ? viola_set_unverified(node, request->offset, request->length, false)
               : node_answer_about_unverified(node, request);
}

static struct store_status status(const struct viola_node *node)
{
    return (struct store_status){store_id(node), node->store->tail.header != NULL,
                                 store_is_degraded(node) || store_has_unreplaced_member(node),
                                 store_is_rebuilding(node), store_awaits_members(node)};
}

/* Every program that links the store has it registered before main(). */
__attribute__((constructor)) static void register_hooks(void)
{
    static const struct store_hooks hooks = {
        .init = store_init,
        .open = store_open,
        .update = store_update,
        .settle = store_settle,
        .close = store_close,
        .size = viola_common_size,
        .sync = viola_sync,
        .flush = store_flush,
        .await_record = store_await_record,
        .guard = store_guard,
        .unverified = handle_unverified,
        .relies_on = store_relies_on,
        .outgoing_member = store_outgoing_member,
        .read_owner = store_read_owner,
        .mark_tail = store_mark_tail,
        .void_tail = store_mark_loss,
        .status = status,
        .problem = store_problem,
        .advise = store_advise,
    };

    store_hooks = &hooks;
}

static json_t *describe_roles(const struct viola_node *node)
{
    json_t *all = node->store ? store_describe_members(node) : NULL, *members = json_object();
    const json_t *member;
    uint64_t roles = 0;
    size_t index;

    json_array_foreach (all, index, member) {
        const char *state = json_member_text(member, "state");
        json_t *role = json_object_get(member, "role");

        roles |= role ? viola_bit((size_t)json_integer_value(role)) : 0;
        if (role && (strcmp(state, "ok") == 0 || strcmp(state, "leaving") == 0))
            json_object_set(members, json_member_text(member, "name"), role);
    }
    uint64_t least = all ? layout_least_member(node->store) : 0;
    json_decref(all);
    return json_pack("{s:o, s:o, s:o}", "roles", json_bits(roles), "members", members, "least",
                     json_bits(least));
}

json_t *graph_list_opened(const struct graph *graph)
{
    json_t *opened = json_object();

    list_for_each (struct viola_node, node, &graph->nodes)
        if (node_is_open(node) && !node->health.lacks_store)
            json_object_set_new(opened, node->name, describe_roles(node));
    return opened;
}
