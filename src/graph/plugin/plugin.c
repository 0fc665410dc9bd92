/* plugin.c: loads the plugin for a type, and checks its descriptor. */
#include "graph/plugin/plugin.h"

#include <dirent.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "config/config.h"

/* The sizes in ABI version 1. No valid plugin has smaller ones. */
#define SMALLEST_DESCRIPTOR (offsetof(struct viola_layer, wanted) + sizeof(void (*)(void)))
#define SMALLEST_PARAM (offsetof(struct viola_param, reserved) + sizeof(uint32_t))
#define SMALLEST_VERB (offsetof(struct viola_verb, reserved) + sizeof(uint32_t))

#define LAST_LAYER_FLAG VIOLA_WRITES_THROUGH
#define LAST_PARAM_FLAG VIOLA_REDUNDANCY
#define LAST_VERB_FLAG VIOLA_CHANGES_VOLUMES

static pthread_mutex_t loaded_mutex = PTHREAD_MUTEX_INITIALIZER;
static struct list loaded;

/* Returns the folder with this index in the search path, or NULL past the last. */
static char *search_folder(const struct settings *settings, size_t index)
{
    if (index < settings->layer_dir_count)
        return must_strdup(settings->layer_dirs[index]);
    return index == settings->layer_dir_count ? program_resource("layers") : NULL;
}

static int compare_types(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

const char **plugin_types(const struct settings *settings, size_t *count)
{
    const char **types = NULL;
    char *folder;

    *count = 0;
    for (size_t index = 0; (folder = search_folder(settings, index)); index++) {
        AUTO_CLOSEDIR DIR *directory = opendir(folder);

        for (struct dirent *entry; directory && (entry = readdir(directory));) {
            char *suffix = strrchr(entry->d_name, '.');

            if (!suffix || strcmp(suffix, ".so") != 0)
                continue;
            *suffix = '\0';
            const char *type = text_intern(entry->d_name);
            bool is_new = is_valid_name(type);
            for (size_t i = 0; i < *count; i++)
                is_new &= types[i] != type;
            if (is_new)
                *APPEND(types, *count) = type;
        }
        free(folder);
    }
    if (types)
        qsort(types, *count, sizeof(*types), compare_types);
    return types;
}

struct viola_param *plugin_copy_table(const struct viola_param *table, size_t stride)
{
    struct viola_param *copy = NULL;
    size_t count = 0;

    for (const char *at = (const char *)table; at && *(const char *const *)at; at += stride) {
        struct viola_param *param = APPEND(copy, count);

        memcpy(param, at, stride);
        param->key = param_key(param);
        param->help = param->help ? param->help : "";
    }
    (void)APPEND(copy, count);
    return copy;
}

static struct viola_verb *copy_verbs(const struct viola_layer *layer)
{
    struct viola_verb *copy = NULL;
    size_t count = 0;

    for (const char *at = (const char *)layer->verbs; at && *(const char *const *)at;
         at += layer->verb_size) {
        struct viola_verb *verb = APPEND(copy, count);

        memcpy(verb, at, layer->verb_size);
        verb->help = verb->help ? verb->help : "";
        verb->arguments = plugin_copy_table(verb->arguments, layer->param_size);
        verb->columns = plugin_copy_table(verb->columns, layer->param_size);
    }
    (void)APPEND(copy, count);
    return copy;
}

static const struct viola_param *with_metadata_key(const struct viola_param *table)
{
    struct viola_param *params = (struct viola_param *)table;
    size_t count = params_count(params) + 1;

    params[count - 1] = (struct viola_param){.member = "metadata",
                                             .key = "metadata",
                                             .help = "a node that holds all its metadata",
                                             .type = VIOLA_TYPE_NODES,
                                             .maximum = 1,
                                             .flags = PARAM_UNSTORED};
    (void)APPEND(params, count);
    return params;
}

static const struct viola_layer *copy_volume_layer(const struct viola_layer *owner)
{
    struct viola_layer *copy =
        memcpy(must_calloc(1, sizeof(*copy)), owner->volume, owner->descriptor_size);

    copy->name = "volume";
    copy->status = plugin_copy_table(copy->status, owner->param_size);
    return copy;
}

static void free_tables(const struct viola_layer *layer)
{
    for (const struct viola_verb *verb = layer->verbs; verb && verb->name; verb++) {
        free((void *)verb->arguments);
        free((void *)verb->columns);
    }
    if (layer->volume)
        free((void *)layer->volume->status);
    free((void *)layer->volume);
    free((void *)layer->verbs);
    free((void *)layer->params);
    free((void *)layer->status);
}

static int check_table(size_t size, const char *size_name, const struct viola_param *table,
                       bool is_status, struct error *error)
{
    for (const struct viola_param *param = table; param->member; param++) {
        size_t width = param->type == VIOLA_TYPE_BOOL     ? sizeof(bool)
                       : param->type == VIOLA_TYPE_CHOICE ? sizeof(unsigned)
                       : param->type == VIOLA_TYPE_NODES  ? sizeof(struct viola_nodes)
                       : param->type == VIOLA_TYPE_LIST   ? sizeof(struct viola_list)
                       : param->type == VIOLA_TYPE_RATIO  ? sizeof(double)
                       : param->type < VIOLA_TYPE_BOOL    ? sizeof(uint64_t)
                                                          : sizeof(char *);

        if (!param_type_name(param) || (!is_status && param->type == VIOLA_TYPE_RATIO))
            return FAIL(error, EINVAL, "'%s' has no known type, or no choices", param->key);
        if (param->offset + width > size && !(param->flags & PARAM_UNSTORED))
            return FAIL(error, EINVAL, "'%s' lies outside .%s", param->key, size_name);
        if (!is_valid_name(param->key) || params_find(table, param->key) != param ||
            params_find(node_keys, param->key))
            return FAIL(error, EINVAL, "the key '%s' is invalid or taken", param->key);
    }
    return 0;
}

static int check_tables(const struct viola_layer *layer, struct error *error)
{
    int err = check_table(layer->state_size, "state_size", layer->params, false, error);

    if (!err)
        err = check_table(layer->state_size, "state_size", layer->status, true, error);
    if (!err && layer->volume)
        err = check_table(layer->volume->state_size, "state_size", layer->volume->status, true,
                          error);
    for (const struct viola_verb *verb = layer->verbs; !err && verb->name; verb++) {
        if (!verb->run || !is_valid_name(verb->name))
            return FAIL(error, EINVAL, "the verb '%.64s' lacks .run or a valid name", verb->name);
        err = check_table(verb->arguments_size, "arguments_size", verb->arguments, false, error);
        if (!err)
            err = check_table(SIZE_MAX, "", verb->columns, false, error);
    }
    return err;
}

static bool has_later_keys(const struct viola_param *table)
{
    for (; table->member; table++)
        if (table->flags >= 2 * LAST_PARAM_FLAG || table->reserved)
            return true;
    return false;
}

static bool has_later_flags(const struct viola_layer *layer)
{
    for (const struct viola_verb *verb = layer->verbs; verb->name; verb++)
        if (verb->flags >= 2 * LAST_VERB_FLAG || verb->reserved || has_later_keys(verb->arguments))
            return true;
    return layer->flags >= 2 * LAST_LAYER_FLAG || has_later_keys(layer->params) ||
           (layer->volume && layer->volume->flags >= 2 * LAST_LAYER_FLAG);
}

static int adopt(struct plugin *plugin, const struct viola_layer *descriptor, const char *type,
                 struct error *error)
{
    struct viola_layer *layer = &plugin->layer;

    if (descriptor->abi_version > VIOLA_ABI_VERSION ||
        descriptor->descriptor_size > sizeof(*layer) ||
        descriptor->param_size > sizeof(struct viola_param) ||
        descriptor->verb_size > sizeof(struct viola_verb))
        return FAIL(error, ENOTSUP, "it needs a newer Viola (it has ABI %u, this engine %d)",
                    descriptor->abi_version, VIOLA_ABI_VERSION);
    if (!descriptor->abi_version || descriptor->descriptor_size < SMALLEST_DESCRIPTOR ||
        descriptor->param_size < SMALLEST_PARAM || descriptor->verb_size < SMALLEST_VERB ||
        !descriptor->name)
        return FAIL(error, EINVAL, "its descriptor is incomplete; use VIOLA_LAYER() with a .name");

    memcpy(layer, descriptor, descriptor->descriptor_size);
    layer->params = plugin_copy_table(layer->params, layer->param_size);
    layer->status = plugin_copy_table(layer->status, layer->param_size);
    layer->verbs = copy_verbs(layer);
    if (layer->volume)
        layer->volume = copy_volume_layer(layer);
    if (has_later_flags(layer))
        return FAIL(error, ENOTSUP, "it needs a newer Viola (it sets a flag that this one lacks)");
    if (layer->schema && !params_have_flag(layer->params, VIOLA_MEMBERS))
        layer->params = with_metadata_key(layer->params);
    layer->summary = layer->summary ? layer->summary : "";
    plugin->param_count = params_count(layer->params);
    if (strcmp(layer->name, type) != 0)
        return FAIL(error, EINVAL, "it calls itself '%.64s'; the file must have that name",
                    layer->name);

    const struct viola_layer *serving = layer->volume ? layer->volume : layer;
    if (!serving->io && !serving->read)
        return FAIL(error, EINVAL, "it has neither .io nor .read");
    if (layer->children.minimum > layer->children.maximum ||
        ((layer->flags & (VIOLA_TRANSPARENT | VIOLA_SHARES_CHILD)) && !layer->children.minimum))
        return FAIL(error, EINVAL, "its .children do not fit together or with its .flags");
    if (layer->schema && (!layer->children.minimum || layer->children.maximum > VIOLA_MAX_MEMBERS))
        return FAIL(error, EINVAL, "with a store it takes 1 to %d children", VIOLA_MAX_MEMBERS);
    return check_tables(layer, error);
}

static int load_file(const char *path, const char *type, const struct plugin **result,
                     struct error *error)
{
    list_for_each (struct plugin, plugin, &loaded) {
        *result = plugin;
        if (plugin->path == path)
            return 0;
    }

    void *handle = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    if (!handle) {
        const char *cause = dlerror();

        return FAIL(error, ENOEXEC, "%s %s (%s)", path,
                    strstr(cause, "undefined symbol: viola_") ? "needs a newer Viola"
                                                              : "is not a plugin that loads",
                    cause);
    }

    const struct viola_layer *const *descriptor = dlsym(handle, "viola_plugin");
    struct plugin *plugin = must_calloc(1, sizeof(*plugin));
    int err = descriptor && *descriptor ? adopt(plugin, *descriptor, type, error)
                                        : FAIL(error, ENOEXEC, "it has no VIOLA_LAYER()");
    if (err) {
        error_prefix(error, "%s is not a usable plugin", path);
        free_tables(&plugin->layer);
        free(plugin);
        dlclose(handle);
        return err;
    }
    plugin->path = path;
    list_append(&loaded, &plugin->link);
    *result = plugin;
    return 0;
}

static int refuse_type(const struct settings *settings, const char *type, struct error *error)
{
    struct suggestion suggestion = {.typo = type};
    size_t count;
    AUTO_FREE const char **types = plugin_types(settings, &count);

    for (size_t i = 0; i < count; i++)
        suggestion_offer(&suggestion, types[i]);
    suggestion_offer(&suggestion, "export");
    return FAIL(error, ENOENT, "unknown type '%.64s'%s", type,
                *suggestion.hint ? suggestion.hint : "; 'violactl layers' lists the known ones");
}

int plugin_load(const struct settings *settings, const char *type, const struct plugin **plugin,
                struct error *error)
{
    char *folder;

    for (size_t index = 0; is_valid_name(type) && (folder = search_folder(settings, index));
         index++) {
        AUTO_FREE char *candidate = must_format("%s/%s.so", folder, type);
        const char *path = access(candidate, F_OK) == 0 ? text_intern(candidate) : NULL;

        free(folder);
        if (path) {
            pthread_mutex_lock(&loaded_mutex);
            int err = load_file(path, type, plugin, error);
            pthread_mutex_unlock(&loaded_mutex);
            return err;
        }
    }
    return refuse_type(settings, type, error);
}
