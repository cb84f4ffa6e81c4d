#include "core/config/shipped.h"

#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"

/* From bin/, lib/ and lib/ARCH/ of an installation, and from build/ and its folders. */
static const char *const places[] = {"../share/uaflow", "../../share/uaflow", "..", "../.."};

static bool find_own_folder(ua_filename *folder)
{
    Dl_info symbol;
    struct link_map *library = NULL;
    const bool shared =
        dladdr1(places, &symbol, (void **)&library, RTLD_DL_LINKMAP) && library && *library->l_name;
    if (!realpath(shared ? library->l_name : "/proc/self/exe", folder->text))
        return false;
    *strrchr(folder->text, '/') = '\0';
    return true;
}

bool ua_find_shipped(const char *name, ua_filename *path)
{
    ua_filename folder, guess;
    if (!find_own_folder(&folder))
        return false;
    for (int i = 0; i < UA_COUNT(places); i++) {
        const int length =
            snprintf(guess.text, sizeof guess.text, "%s/%s/%s", folder.text, places[i], name);
        if (length < UA_FILENAME_MAX && realpath(guess.text, path->text))
            return true;
    }
    return false;
}

static bool find_config(const char *name, ua_filename *path)
{
    ua_filename file;
    const int length = snprintf(file.text, sizeof file.text, "%s%s%s",
                                ua_starts_with(name, "configs/") ? "" : "configs/", name,
                                ua_ends_with(name, ".yaml") ? "" : ".yaml");
    return name[0] != '/' && name[0] != '.' && length < UA_FILENAME_MAX &&
           ua_find_shipped(file.text, path);
}

ua_status ua_config_find(const char *name, ua_filename *path, ua_error *error)
{
    const bool is_file = ua_file_exists(name) && !ua_is_folder(name);
    return !is_file && find_config(name, path) ? UA_OK : ua_filename_set(path, name, error);
}

ua_status ua_config_read(ua_settings *settings, const char *name, ua_error *error)
{
    ua_filename path;
    UA_TRY(ua_config_find(name, &path, error));
    return ua_settings_read_yaml(settings, path.text, error);
}
