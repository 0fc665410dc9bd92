/* new_layer.c: copies the template, with the layer's name in place of @NAME@. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/fs.h"
#include "config/config.h"
#include "ctl.h"

#define MARK "@NAME@"
#define SOURCE "layer.c"

static int check_name(const struct invocation *invocation, const char *name, struct error *error)
{
    json_t *layers = load_layers(invocation), *layer;
    bool is_taken =
        strcmp(name, "daemon") == 0 || strcmp(name, "export") == 0 || strcmp(name, "cluster") == 0;
    size_t index;

    json_array_foreach (layers, index, layer)
        is_taken |= strcmp(json_member_text(layer, "type"), name) == 0;
    json_decref(layers);
    if (!islower((uint8_t)*name) || strlen(name) > CONFIG_MAX_NAME ||
        name[strspn(name, "abcdefghijklmnopqrstuvwxyz0123456789_-")])
        return FAIL(error, EINVAL,
                    "a layer's name is a small letter, and up to 63 more, or digits, '_' or '-'");
    return is_taken ? FAIL(error, EEXIST, "there is a type '%s' already; choose another name", name)
                    : 0;
}

static int copy(const char *folder, const char *file, const char *name, json_t *written,
                struct error *error)
{
    char *from = path_from(folder, file), *text = NULL;
    char *to = strcmp(file, SOURCE) == 0 ? must_format("%s/%s.c", name, name)
                                         : must_format("%s/%s", name, file);
    int err = read_file(from, MIB, &text, &(size_t){0});

    for (char *at; !err && (at = strstr(text, MARK));) {
        char *filled = must_format("%.*s%s%s", (int)(at - text), text, name, at + strlen(MARK));

        free(text);
        text = filled;
    }

    FILE *out = err ? NULL : fopen(to, "wxe");
    if (err)
        error_format(error, "cannot read %s: %s", from, strerror(-err));
    else if (!out || (fputs(text, out) < 0) + (fclose(out) != 0))
        err = fail_errno(error, "cannot write %s", to);
    json_array_append_new(written, json_text(to));
    free(text);
    free(to);
    free(from);
    return err;
}

void run_new_layer(const struct invocation *invocation, json_t *reply)
{
    static const char *const files[] = {SOURCE, "Makefile", "test.conf", "README.md"};
    const char *name = invocation->arguments[0];
    struct error error;

    if (check_name(invocation, name, &error) < 0) {
        reply_fail(reply, EXIT_USAGE, &error);
        return;
    }

    char *folder = program_resource("templates/layer");
    json_t *written = json_array();
    int err = mkdir(name, 0777) < 0 ? fail_errno(&error, "cannot create ./%s", name) : 0;
    for (size_t i = 0; !err && i < COUNT_OF(files); i++)
        err = copy(folder, files[i], name, written, &error);
    if (err) {
        reply_fail(reply, EXIT_FAILED, &error);
    } else {
        error_format(&error, "wrote ./%s; next: make -C %s test", name, name);
        reply_print(reply, error.text);
        json_object_set_new(reply, "result", json_pack("{s:O}", "files", written));
    }
    json_decref(written);
    free(folder);
}
