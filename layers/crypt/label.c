/* label.c: keeps a copy of the config in a token of the LUKS header. */
#include <sodium.h>
#include <stdlib.h>

#include "crypt.h"

static int save_graph(struct viola_node *node, struct viola_job *job)
{
    struct crypt *crypt = viola_state(node);
    int err = 0;

    for (char *graph; !err && (graph = crypt->unsaved_graph); free(graph)) {
        crypt->unsaved_graph = NULL;
        err = header_operate(node, &(struct operation){SET_GRAPH, .graph = graph});
        keys_publish(node);
    }
    return err;
}

/* Only a header that Viola has made gets the config, and a damaged header is left alone. Saving
 * writes both copies, so it also completes a change that a crash has interrupted. */
void crypt_reshaped(struct viola_node *node)
{
    struct crypt *crypt = viola_state(node);
    const struct volume *volume = &crypt->unlocked->volume;
    uint8_t hash[sizeof(crypt->graph_hash)];

    if (!volume->has_token || (volume->damage && !volume->is_interrupted) ||
        viola_is_read_only(node))
        return;

    char *graph = viola_describe_graph(node, crypt->header);
    crypto_generichash(hash, sizeof(hash), (uint8_t *)graph, strlen(graph), NULL, 0);
    if (memcmp(hash, crypt->graph_hash, sizeof(hash)) == 0) {
        free(graph);
        return;
    }
    memcpy(crypt->graph_hash, hash, sizeof(hash));
    free(crypt->unsaved_graph);
    crypt->unsaved_graph = graph;
    viola_job_start(node, "label", save_graph);
}
