/* plugin.h: finds, loads and checks plugins. These calls block, and any thread may make them. */
#pragma once

#include <viola/layer.h>

#include "base/list.h"
#include "config/settings.h"

/* A plugin stays loaded until the daemon restarts, even if its file changes. */
struct plugin {
    struct link link;
    const char *path;
    struct viola_layer layer; /* padded to this engine's size, as are its tables */
    size_t param_count;
};

/* Searches the layer-dirs, then the built-in folder. */
int plugin_load(const struct settings *settings, const char *type, const struct plugin **plugin,
                struct error *error);

/* Lists the types that have a plugin, sorted. The caller frees the array, but not the strings. */
const char **plugin_types(const struct settings *settings, size_t *count);

/* Copies a plugin's table, whose entries may be shorter than this engine's. The caller frees it. */
struct viola_param *plugin_copy_table(const struct viola_param *table, size_t stride);
