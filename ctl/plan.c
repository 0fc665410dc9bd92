/* plan.c: a plan is checked together with the present config, which it must fit beside. */
#include "plan.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/text.h"

#define DEFAULT_NAME "tank"

static bool is_taken(const struct document *document, const char *name)
{
    for (size_t i = 0; i < document->section_count; i++) {
        const char *rest = text_after(document->sections[i].name, name);

        if (rest && (!*rest || *rest == '-'))
            return true;
    }
    return false;
}

static const char *choose_name(const char *config_path)
{
    struct document document = {0};
    struct error name = {DEFAULT_NAME}, ignored;

    document_read(&document, config_path, &ignored);
    document_parse(&document, &ignored);
    for (unsigned number = 2; is_taken(&document, name.text); number++)
        error_format(&name, DEFAULT_NAME "%u", number);
    document_free(&document);
    return text_intern(name.text);
}

/* A present config that is wrong or unreadable is left out. */
static int check_plan(const char *config_path, const char *text, struct error *error)
{
    struct document document = {0};
    struct checked_config *checked = NULL;

    if (checked_config_load(config_path, &checked, error) == 0)
        document_read(&document, config_path, error);
    checked_config_free(checked);
    *APPEND(document.sources, document.source_count) =
        (struct source){"the plan", "/", must_strdup(text)};

    int err = checked_config_build(&document, &checked, error);
    checked_config_free(checked);
    return err;
}

static int plan_anew(const struct invocation *invocation, json_t *result, struct error *error)
{
    struct needs needs;
    struct layout layout;
    int err = needs_read(&needs, invocation, error);

    needs.name = needs.name ? needs.name : choose_name(invocation->config_path);
    if (!err)
        err = layout_choose_for(&needs, &layout, error);
    if (!err) {
        json_object_update_new(result, layout_describe(&needs, &layout));
        if (check_plan(invocation->config_path, json_member_text(result, "config"), error) < 0)
            err = -EEXIST;
    }
    free(needs.volumes);
    return err;
}

void run_plan(const struct invocation *invocation, json_t *reply)
{
    bool edits = has_option(invocation, OPTION_ADD) || has_option(invocation, OPTION_REMOVE) ||
                 has_option(invocation, OPTION_MIGRATE);
    json_t *result = json_object();
    struct error error;
    int err = (edits ? plan_edit : plan_anew)(invocation, result, &error);

    if (err)
        reply_fail(reply, err == -EINVAL ? EXIT_USAGE : EXIT_FAILED, &error);
    else
        json_object_set(reply, "result", result);
    json_decref(result);
}

/* Standard output has only the config, so that it can be saved. */
void print_plan(const json_t *result)
{
    fputs(json_member_text(result, "config"), stdout);
    fflush(stdout);
    json_for_each (step, json_object_get(result, "next"))
        fprintf(stderr, "%s%s\n", step_index ? "" : "\n# Next steps:\n", json_string_value(step));
}
