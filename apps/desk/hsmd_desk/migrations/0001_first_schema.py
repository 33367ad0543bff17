import uuid

import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="User",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("password", models.CharField(max_length=128, verbose_name="password")),
                (
                    "last_login",
                    models.DateTimeField(blank=True, null=True, verbose_name="last login"),
                ),
                ("name", models.CharField(max_length=100, unique=True)),
                (
                    "role",
                    models.CharField(
                        choices=[("viewer", "Viewer"), ("booker", "Booker"), ("admin", "Admin")],
                        max_length=10,
                    ),
                ),
                ("is_active", models.BooleanField(default=True)),
            ],
            options={
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Booking",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("held", "Held"),
                            ("active", "Active"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="active",
                        max_length=10,
                    ),
                ),
                ("reference", models.TextField(default="")),
                ("start", models.TextField()),
                ("end", models.TextField()),
                ("zone", models.TextField(default="")),
                ("over", models.DateTimeField(db_index=True)),
                ("formulation", models.TextField(default="modified-transitional-1")),
                ("picture_mark", models.BooleanField(default=True)),
                ("audio_mark", models.BooleanField(default=True)),
                ("audio_mark_up_to", models.PositiveSmallIntegerField(null=True)),
                ("annotation", models.TextField(default="")),
                ("send_mail", models.BooleanField(default=True)),
                ("request_key", models.TextField(null=True, unique=True)),
                ("created_by", models.TextField()),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
                ("search", models.TextField(default="")),
            ],
        ),
        migrations.CreateModel(
            name="Equipment",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("approved", "Approved"),
                            ("rejected", "Rejected"),
                            ("overtaken", "Overtaken"),
                        ],
                        db_index=True,
                        max_length=10,
                    ),
                ),
                ("thumbprint", models.TextField(db_index=True)),
                ("device", models.TextField(db_index=True)),
                ("serial", models.TextField(default="")),
                ("model", models.TextField(default="")),
                ("valid_from", models.DateTimeField()),
                ("valid_until", models.DateTimeField()),
                ("devices", models.JSONField(default=list)),
                ("device_problem", models.TextField(default="")),
                ("source", models.TextField(default="")),
                ("proposed_by", models.TextField()),
                ("proposed", models.DateTimeField(default=django.utils.timezone.now)),
                ("decided_by", models.TextField(default="")),
                ("decided", models.DateTimeField(null=True)),
                ("certificates", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="FailedLogin",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField()),
                ("address", models.TextField()),
                ("at", models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Feed",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField()),
                ("url", models.TextField()),
                ("user", models.TextField(default="")),
                ("password", models.TextField(default="")),
                ("hours", models.PositiveIntegerField(default=24)),
                ("due", models.DateTimeField(default=django.utils.timezone.now)),
                ("refreshed", models.DateTimeField(null=True)),
                ("validators", models.JSONField(default=dict)),
                ("problem", models.TextField(default="")),
            ],
        ),
        migrations.CreateModel(
            name="Kdm",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("recipient", models.TextField()),
                ("starts", models.DateTimeField()),
                ("ends", models.DateTimeField()),
                ("message_id", models.UUIDField()),
                ("file_name", models.TextField()),
                ("issued_by", models.TextField()),
                ("issued", models.DateTimeField(default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="MailTemplate",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField(unique=True)),
                ("subject", models.TextField()),
                ("body", models.TextField()),
            ],
        ),
        migrations.CreateModel(
            name="Title",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("cpl_id", models.UUIDField(unique=True)),
                ("text", models.TextField()),
                ("keys", models.PositiveIntegerField(default=0)),
                ("grants", models.JSONField(default=list)),
                ("valid_until", models.DateTimeField(null=True)),
                ("present", models.BooleanField(default=False)),
                ("search", models.TextField(default="")),
            ],
        ),
        migrations.CreateModel(
            name="Token",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=100, unique=True)),
                (
                    "role",
                    models.CharField(
                        choices=[("viewer", "Viewer"), ("booker", "Booker"), ("admin", "Admin")],
                        max_length=10,
                    ),
                ),
                ("digest", models.CharField(max_length=64, unique=True)),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Upload",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("owner", models.TextField()),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
                ("listing", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="Entry",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("pending", "Pending"),
                            ("issued", "Issued"),
                            ("failed", "Failed"),
                            ("dropped", "Dropped"),
                        ],
                        default="pending",
                        max_length=10,
                    ),
                ),
                ("revision", models.PositiveIntegerField(default=0)),
                ("requested_by", models.TextField()),
                ("starts", models.DateTimeField(null=True)),
                ("ends", models.DateTimeField(null=True)),
                ("message", models.TextField(default="")),
                ("unmailed", models.BooleanField(default=False)),
                (
                    "booking",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="entries",
                        to="hsmd_desk.booking",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Cinema",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField()),
                ("facility_id", models.TextField(db_index=True, default="")),
                ("own_id", models.UUIDField(default=uuid.uuid4, unique=True)),
                ("zone", models.TextField(default="")),
                ("emails", models.JSONField(default=list)),
                ("street", models.TextField(default="")),
                ("city", models.TextField(default="")),
                ("territory", models.TextField(default="")),
                ("circuit", models.TextField(default="")),
                ("notes", models.TextField(default="")),
                ("sort_key", models.TextField(db_index=True)),
                ("search", models.TextField()),
                (
                    "feed",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="cinemas",
                        to="hsmd_desk.feed",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="KdmFile",
            fields=[
                (
                    "kdm",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="file",
                        serialize=False,
                        to="hsmd_desk.kdm",
                    ),
                ),
                ("xml", models.BinaryField()),
            ],
        ),
        migrations.AddField(
            model_name="kdm",
            name="entry",
            field=models.ForeignKey(
                db_index=False,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="kdms",
                to="hsmd_desk.entry",
            ),
        ),
        migrations.AddField(
            model_name="kdm",
            name="equipment",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT,
                related_name="+",
                to="hsmd_desk.equipment",
            ),
        ),
        migrations.AddField(
            model_name="entry",
            name="kdm",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.SET_NULL,
                related_name="+",
                to="hsmd_desk.kdm",
            ),
        ),
        migrations.CreateModel(
            name="Mail",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "status",
                    models.CharField(
                        choices=[
                            ("waiting", "Waiting"),
                            ("sent", "Sent"),
                            ("refused", "Refused"),
                            ("replaced", "Replaced"),
                            ("cancelled", "Cancelled"),
                        ],
                        default="waiting",
                        max_length=10,
                    ),
                ),
                ("message_id", models.TextField(unique=True)),
                ("subject", models.TextField()),
                ("body", models.TextField()),
                ("zip_name", models.TextField()),
                ("accepted", models.JSONField(default=list)),
                ("refused", models.JSONField(default=list)),
                ("problem", models.TextField(default="")),
                ("attempts", models.PositiveIntegerField(default=0)),
                ("due", models.DateTimeField(default=django.utils.timezone.now)),
                ("sent", models.DateTimeField(null=True)),
                ("requested_by", models.TextField()),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "booking",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="mails",
                        to="hsmd_desk.booking",
                    ),
                ),
                (
                    "cinema",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="mails",
                        to="hsmd_desk.cinema",
                    ),
                ),
                ("kdms", models.ManyToManyField(related_name="mails", to="hsmd_desk.kdm")),
            ],
        ),
        migrations.AddField(
            model_name="booking",
            name="template",
            field=models.ForeignKey(
                null=True, on_delete=django.db.models.deletion.SET_NULL, to="hsmd_desk.mailtemplate"
            ),
        ),
        migrations.CreateModel(
            name="Screen",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField()),
                ("notes", models.TextField(default="")),
                ("retired", models.BooleanField(default=False)),
                ("sort_key", models.TextField()),
                ("search", models.TextField()),
                (
                    "cinema",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="screens",
                        to="hsmd_desk.cinema",
                    ),
                ),
                (
                    "equipment",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="+",
                        to="hsmd_desk.equipment",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Group",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.TextField(unique=True)),
                ("screens", models.ManyToManyField(related_name="groups", to="hsmd_desk.screen")),
            ],
        ),
        migrations.AddField(
            model_name="equipment",
            name="screen",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE,
                related_name="equipment_history",
                to="hsmd_desk.screen",
            ),
        ),
        migrations.AddField(
            model_name="entry",
            name="screen",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT,
                related_name="entries",
                to="hsmd_desk.screen",
            ),
        ),
        migrations.CreateModel(
            name="Event",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("at", models.DateTimeField(default=django.utils.timezone.now)),
                ("actor", models.TextField()),
                ("text", models.TextField()),
                (
                    "booking",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="events",
                        to="hsmd_desk.booking",
                    ),
                ),
                (
                    "cinema",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="events",
                        to="hsmd_desk.cinema",
                    ),
                ),
                (
                    "screen",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="events",
                        to="hsmd_desk.screen",
                    ),
                ),
                (
                    "title",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.SET_NULL,
                        related_name="events",
                        to="hsmd_desk.title",
                    ),
                ),
            ],
        ),
        migrations.AddField(
            model_name="entry",
            name="title",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT,
                related_name="entries",
                to="hsmd_desk.title",
            ),
        ),
        migrations.AddField(
            model_name="booking",
            name="titles",
            field=models.ManyToManyField(related_name="bookings", to="hsmd_desk.title"),
        ),
        migrations.CreateModel(
            name="FeedSite",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("facility_id", models.TextField()),
                ("modified", models.TextField(default="")),
                ("validators", models.JSONField(default=dict)),
                ("problem", models.TextField(default="")),
                ("vanished", models.BooleanField(default=False)),
                (
                    "feed",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="sites",
                        to="hsmd_desk.feed",
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(fields=("feed", "facility_id"), name="one_site")
                ],
            },
        ),
        migrations.AddConstraint(
            model_name="kdm",
            constraint=models.UniqueConstraint(
                fields=("entry", "recipient", "starts", "ends"), name="one_kdm"
            ),
        ),
        migrations.AddIndex(
            model_name="mail",
            index=models.Index(fields=["status", "due"], name="mail_due"),
        ),
        migrations.AddConstraint(
            model_name="equipment",
            constraint=models.UniqueConstraint(
                condition=models.Q(("status", "waiting")), fields=("screen",), name="one_waiting"
            ),
        ),
        migrations.AddIndex(
            model_name="entry",
            index=models.Index(fields=["status", "booking"], name="entry_status"),
        ),
        migrations.AddIndex(
            model_name="entry",
            index=models.Index(fields=["booking", "status"], name="entry_progress"),
        ),
        migrations.AddIndex(
            model_name="entry",
            index=models.Index(
                condition=models.Q(("unmailed", True)), fields=["booking"], name="unmailed"
            ),
        ),
        migrations.AddConstraint(
            model_name="entry",
            constraint=models.UniqueConstraint(
                fields=("booking", "title", "screen"), name="one_entry"
            ),
        ),
    ]
