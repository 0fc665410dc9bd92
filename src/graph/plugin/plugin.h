/* plugin.h: finding, loading and vetting layers. These calls block, and are for any thread. */
#pragma once

#include <viola/layer.h>

#include "base/list.h"
#include "config/settings.h"

/* A plugin stays loaded, as it was, until the daemon restarts. */
struct plugin {
    struct link link;
    const char *path;
    struct viola_layer layer; /* padded to this engine's size, as are its tables */
    size_t param_count;
};

/* Searches the layer-dirs, then the built-in folder. */
int plugin_load(const struct settings *settings, const char *type, const struct plugin **plugin,
                struct error *error);

/* Every type that has a file, sorted. The caller frees the array, but not its strings. */
const char **plugin_types(const struct settings *settings, size_t *count);

/* Among a layer's flags: the engine's own, which stands for a published node in a config. */
#define LAYER_IS_LINK (1u << 31)

/* A plugin's entries may be shorter than ours. The caller frees the copy. */
struct viola_param *plugin_copy_table(const struct viola_param *table, size_t stride);
