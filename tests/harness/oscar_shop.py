"""django-oscar's shop, migrated and filled through its own models. It runs as a program, given a database's URL."""

import sys
from datetime import timedelta
from decimal import Decimal
from urllib.parse import urlsplit

import django
import oscar
import pymysql
from django.conf import settings
from django.core.management import call_command
from oscar import defaults


def set_up(url):
    pymysql.install_as_MySQLdb()
    database = {
        "ENGINE": "django.db.backends." + {"postgres": "postgresql", "mysql": "mysql"}[url.scheme],
        "NAME": url.path[1:],
        "USER": url.username,
        "PASSWORD": url.password,
        "HOST": url.hostname,
        "PORT": url.port,
    }
    settings.configure(
        **{name: value for name, value in vars(defaults).items() if name.isupper()},
        INSTALLED_APPS=oscar.INSTALLED_APPS,
        DATABASES={"default": database},
        HAYSTACK_CONNECTIONS={"default": {"ENGINE": "haystack.backends.simple_backend.SimpleEngine"}},
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        SECRET_KEY="for the tests",
        SITE_ID=1,
        USE_TZ=True,
        TIME_ZONE="UTC",
    )
    django.setup()
    call_command("migrate", verbosity=0, skip_checks=True)


def make(model, **fields):
    return django.apps.apps.get_model(model).objects.create(**fields)


def address_of(name, country):
    return {
        "first_name": name,
        "last_name": f"{name}son",
        "line1": f"1 {name} Street",
        "postcode": "N1 1AA",
        "country": country,
    }


def place_order(name, user, product, country, days_ago, staff):
    from django.utils import timezone
    from oscar.apps.checkout.calculators import OrderTotalCalculator
    from oscar.apps.order.utils import OrderCreator
    from oscar.apps.partner.strategy import Default
    from oscar.apps.shipping.methods import Free

    basket = make("basket.Basket", owner=user)
    basket.strategy = Default()
    basket.add_product(product)
    charge = Free().calculate(basket)
    order = OrderCreator().place_order(
        basket=basket,
        total=OrderTotalCalculator().calculate(basket, charge),
        shipping_method=Free(),
        shipping_charge=charge,
        user=user,
        shipping_address=make("order.ShippingAddress", **address_of(name, country)),
        billing_address=make("order.BillingAddress", **address_of(name, country)),
        guest_email="" if user else f"{name}@example.com",
        date_placed=timezone.now() - timedelta(days=days_ago),
    )
    basket.submit()
    make("order.OrderNote", order=order, user=staff, message=f"{name} rang")
    paid = django.apps.apps.get_model("order.PaymentEventType").objects.get_or_create(name="Paid")[0]
    event = make("order.PaymentEvent", order=order, amount=order.total_incl_tax, event_type=paid)
    make("order.PaymentEventQuantity", event=event, line=order.lines.get(), quantity=1)
    card = django.apps.apps.get_model("payment.SourceType").objects.get_or_create(name="Card")[0]
    make("payment.Source", order=order, source_type=card, label=f"{name}'s card").debit(order.total_incl_tax)


def fill():
    from django.contrib.auth.models import User

    country = make("address.Country", iso_3166_1_a2="GB", name="United Kingdom", printable_name="United Kingdom")
    books = make("catalogue.ProductClass", name="Books", track_stock=False)
    product = make("catalogue.Product", title="A book", product_class=books)
    partner = make("partner.Partner", name="A publisher")
    make(
        "partner.StockRecord",
        product=product,
        partner=partner,
        partner_sku="1",
        price=Decimal(10),
        price_currency="GBP",
    )
    staff = User.objects.create_user("Stanislav", "Stanislav@example.com", "a password", is_staff=True)
    partner.users.add(staff)
    reviews = []
    for name in ["Adalind", "Bobbie", "Cyrille"]:
        user = User.objects.create_user(name, f"{name}@example.com", "a password", first_name=name)
        make("address.UserAddress", user=user, **address_of(name, country))
        place_order(name, user, product, country, 11 * 365, staff)
        place_order(name, user, product, country, 30, staff)
        place_order(name, None, product, country, 12 * 365, staff)
        make("basket.Basket", owner=user)
        make("wishlists.WishList", owner=user, name=f"{name}'s wishes").add(product)
        make("customer.ProductAlert", email=f"{name}@example.com", product=product)
        make("communication.Notification", recipient=user, sender=staff, subject=f"Dear {name}")
        make("communication.Email", user=user, email=user.email, subject=f"Dear {name}")
        make("analytics.UserSearch", user=user, query=f"books by {name}")
        reviews.append(
            make("reviews.ProductReview", product=product, user=user, score=5, title=f"{name} says", body="Good")
        )
    reviews[2].vote_up(reviews[0].user)


if __name__ == "__main__":
    set_up(urlsplit(sys.argv[1]))
    fill()
