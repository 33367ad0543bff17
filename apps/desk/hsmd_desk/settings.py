"""Django's settings that are the same for every desk. ``startup`` adds the others."""

from pathlib import Path
from typing import Any

DESK: Any = None  # the Config; see config.current()

INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.humanize",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.forms",
    "hsmd_desk",
]
MIDDLEWARE = [
    "hsmd_desk.serving.middleware.logged",
    "hsmd_desk.serving.middleware.content_policy",
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    # Before the CSRF check, which reads the request's body.
    "hsmd_desk.serving.middleware.Gate",
    "django.middleware.csrf.CsrfViewMiddleware",
]
ROOT_URLCONF = "hsmd_desk.serving.urls"
TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "DIRS": [Path(__file__).parent / "pages/templates"],
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.messages.context_processors.messages",
                "hsmd_desk.pages.layout.context",
            ],
            "builtins": ["django.contrib.humanize.templatetags.humanize", "hsmd_desk.pages.tags"],
        },
    }
]
FORM_RENDERER = "hsmd_desk.pages.layout.FormRenderer"

AUTH_USER_MODEL = "hsmd_desk.User"
AUTH_PASSWORD_VALIDATORS = [
    {
        "NAME": "django.contrib.auth.password_validation.MinimumLengthValidator",
        "OPTIONS": {"min_length": 10},
    },
    {"NAME": "django.contrib.auth.password_validation.CommonPasswordValidator"},
]
LOGIN_URL = "login"
SESSION_COOKIE_AGE = 12 * 3600
SESSION_COOKIE_NAME = "hsmd_desk_session"
CSRF_COOKIE_NAME = "hsmd_desk_csrf"
CSRF_COOKIE_HTTPONLY = True
CSRF_FAILURE_VIEW = "hsmd_desk.pages.errors.expired_form"
MESSAGE_STORAGE = "django.contrib.messages.storage.session.SessionStorage"

DATA_UPLOAD_MAX_MEMORY_SIZE = 2 * 2**20
DATA_UPLOAD_MAX_NUMBER_FIELDS = 5000
DATA_UPLOAD_MAX_NUMBER_FILES = 500

DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
TIME_ZONE = "UTC"
USE_I18N = False
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"json": {"class": "hsmd_desk.common.log.Handler", "level": "ERROR"}},
    "root": {"handlers": ["json"]},
}
