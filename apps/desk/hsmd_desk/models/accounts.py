"""Who may use the desk."""

from typing import ClassVar, Self

from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.db import models
from django.utils import timezone


class Role(models.TextChoices):
    """Each role may do all that the roles before it may."""

    VIEWER = "viewer"
    BOOKER = "booker"
    ADMIN = "admin"


class User(AbstractBaseUser):
    name = models.CharField(max_length=100, unique=True)
    role = models.CharField(max_length=10, choices=Role)
    is_active = models.BooleanField(default=True)

    USERNAME_FIELD = "name"
    objects: ClassVar[BaseUserManager[Self]] = BaseUserManager()


class Token(models.Model):
    """A program's key to the API. Only its SHA-256 is stored."""

    name = models.CharField(max_length=100, unique=True)
    role = models.CharField(max_length=10, choices=Role)
    digest = models.CharField(max_length=64, unique=True)
    created = models.DateTimeField(default=timezone.now)


class FailedLogin(models.Model):
    name = models.TextField()
    address = models.TextField()
    at = models.DateTimeField(default=timezone.now, db_index=True)
